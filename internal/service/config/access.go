package config

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"mproxy/proxy"
)

// accessFlags adds the settings of who may watch.
func accessFlags(flags *pflag.FlagSet, a *proxy.Access) {
	name, place := Text("NAME", nil), Text("query|cookie|header:NAME", nil)
	flags.Var(Secret.ListAt(&a.SigningKeys), "signing-keys", "refuse requests that are not signed with one of these keys")

	flags.Var(theirSecret.RepeatedAt(&a.JWT.Keys), "jwt-keys", "admit by JSON Web Tokens, with this HMAC secret or file:PUBLIC-KEY.pem; repeatable")
	flags.Var(Text("URL", nil).At(&a.JWT.JWKS), "jwt-jwks", "admit by JSON Web Tokens, with the keys at this URL")
	flags.Var(name.ListAt(&a.JWT.Algorithms), "jwt-algorithms", "the only algorithms accepted, such as HS256 or RS256")
	flags.Var(name.At(&a.JWT.Audience), "jwt-audience", "the aud that a token must have")
	flags.Var(name.At(&a.JWT.Issuer), "jwt-issuer", "the iss that a token must have")
	flags.Var(name.At(&a.JWT.PathClaim), "jwt-path-claim", "the claim with the path or folder that a token opens; path by default, or none")
	flags.Var(place.ListAt(&a.JWT.From), "jwt-from", "where the token is; query:token,header:Authorization by default")

	flags.Var(secretExpression.At(&a.SecureLink.Expression), "secure-link-md5", "admit as nginx's secure_link does, by this expression with its secret")
	flags.Var(Text("TEXT", nil).At(&a.SecureLink.Value), "secure-link", "where the hash and the expiry are; $arg_md5,$arg_expires by default")

	flags.Var(theirSecret.ListAt(&a.EdgeAuth.Keys), "edgeauth-keys", "admit by Akamai's EdgeAuth tokens, with these hexadecimal keys")
	flags.Var(Choice("sha256", "sha1", "md5").At(&a.EdgeAuth.Algorithm), "edgeauth-algorithm", "their hash; sha256 by default")
	flags.Var(theirSecret.At(&a.EdgeAuth.Salt), "edgeauth-salt", "their salt, if any")
	flags.Var(place.ListAt(&a.EdgeAuth.From), "edgeauth-from", "where the token is; __token__ or hdnts, as a parameter or a cookie, by default")

	flags.Var(Text("URL", nil).At(&a.Subrequest.URL), "auth-request", "admit whom this service answers 2xx for, as nginx's auth_request does")
	flags.Var(place.ListAt(&a.Subrequest.From), "auth-request-from", "the credentials that it is sent; query:token,cookie:*,header:Authorization by default")
	flags.Var(timeout.At(&a.Subrequest.Lifetime), "auth-request-lifetime", "how long its answer holds for a credential and a title; 1m by default")
	flags.BoolVar(&a.Subrequest.Forward, "auth-request-forward", false, "send the headers and cookies among those credentials on to the origin too")
	flags.Var(Text("REGEXP", nil).RepeatedAt(&a.Subrequest.Except), "auth-request-except", "admit whole paths that match this without asking; repeatable")
}

// checkAccess refuses the details of a scheme that is off, since everyone would then be admitted.
func checkAccess(a *proxy.Access) error {
	switch j := &a.JWT; {
	case len(j.Keys) == 0 && j.JWKS == "" && (len(j.Algorithms)+len(j.From) > 0 || j.Audience+j.Issuer+j.PathClaim != ""):
		return errors.New("the jwt settings need jwt-keys or jwt-jwks")
	case a.SecureLink.Expression == "" && a.SecureLink.Value != "":
		return errors.New("secure-link needs secure-link-md5")
	case len(a.EdgeAuth.Keys) == 0 && (len(a.EdgeAuth.From) > 0 || a.EdgeAuth.Algorithm+a.EdgeAuth.Salt != ""):
		return errors.New("the edgeauth settings need edgeauth-keys")
	case a.Subrequest.URL == "" && (len(a.Subrequest.From)+len(a.Subrequest.Except) > 0 || a.Subrequest.Forward || a.Subrequest.Lifetime > 0):
		return errors.New("the auth-request settings need auth-request")
	}
	return nil
}

// switches are the settings that turn a scheme on.
var switches = []string{"signing-keys", "jwt-keys", "jwt-jwks", "secure-link-md5", "edgeauth-keys", "auth-request"}

// checkEmptied refuses a switch that is given and empty, as it is when a template's value is missing, unless another
// scheme is on. An empty signing-keys has always meant none, and so only draws a warning.
func (s *Settings) checkEmptied(flags *pflag.FlagSet) error {
	var emptied []string
	for _, name := range switches {
		if f := flags.Lookup(name); f.Value.String() != "" {
			return nil
		} else if f.Changed {
			emptied = append(emptied, name)
		}
	}
	if len(emptied) == 0 {
		return nil
	}
	problem := strings.Join(emptied, " and ") + ": it is empty, and so keeps nobody out; give it a value or leave it out"
	if slices.Equal(emptied, switches[:1]) {
		s.doubts = append(s.doubts, problem)
		return nil
	}
	return errors.New(problem)
}

// tokenWarnings are for settings that admit more viewers than they seem to. Each is given once.
func tokenWarnings(opts *proxy.Options) []string {
	warnings := opts.Access.JWT.Warnings()
	for i := range opts.Origins {
		if own := opts.Origins[i].Access; own != nil {
			warnings = append(warnings, own.JWT.Warnings()...)
		}
	}
	slices.Sort(warnings)
	return slices.Compact(warnings)
}

// Admits says whom an origin's viewers must be.
func Admits(o *proxy.Origin, opts *proxy.Options) string {
	a := cmp.Or(o.Access, &opts.Access)
	var schemes []string
	for name, on := range map[string]bool{
		"signed URLs": len(a.SigningKeys) > 0, "JWT": len(a.JWT.Keys) > 0 || a.JWT.JWKS != "", "secure_link": a.SecureLink.Expression != "",
		"EdgeAuth": len(a.EdgeAuth.Keys) > 0, "auth-request": a.Subrequest.URL != "",
	} {
		if on {
			schemes = append(schemes, name)
		}
	}
	slices.Sort(schemes)
	return cmp.Or(strings.Join(schemes, " or "), "everyone")
}
