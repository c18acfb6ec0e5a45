package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"golang.org/x/net/http/httpguts"

	"mproxy/internal/rules"
	"mproxy/internal/syntax"
	"mproxy/proxy"
	"mproxy/segments"
)

// Origin holds the settings of one origin.
type Origin struct {
	proxy.Origin
	CAFile                string
	Headers, ReplyHeaders []string
	hosts                 []string
	own                   overrides
}

// overrides are the settings that an item of origins may have in place of the general ones.
type overrides struct {
	given                     func(name string) bool
	rules                     segments.KeyRules
	access                    proxy.Access
	noLiveCap, prefetch, open bool
}

var (
	originURL = Text("URL", func(text string) error {
		_, err := syntax.OriginURL(text)
		return err
	})
	hostName = Text("HOST", func(text string) error {
		if !httpguts.ValidHostHeader(text) {
			return fmt.Errorf("%q is not a host name", text)
		}
		return nil
	})
	// HeaderLine is the kind of a header. Its value may be a secret, so an error does not repeat it.
	HeaderLine = Text(`"NAME: VALUE"`, func(text string) error {
		name, value, found := strings.Cut(text, ":")
		if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return errors.New(`a header is written as "Name: value", on one line`)
		}
		return nil
	})
	pathPrefix = Text("PATH", func(text string) error {
		if !strings.HasPrefix(text, "/") || strings.ContainsAny(text, "?# ") {
			return fmt.Errorf("%q is not a path prefix, such as /live", text)
		}
		return nil
	})
)

var (
	rulePlaceholder = regexp.MustCompile(`\{(host|client|scheme|method|path|query|request-id|cache|(query|header|cookie)\.[\w.-]+)\}`)
	// dollarDigit is likelier to be part of a secret than a group, where there is no regular expression.
	dollarDigit = regexp.MustCompile(`\$\d`)
)

// fixed is a kind of text that is sent as it is, and so may not look as if it would be filled in.
func fixed(k Kind[string]) Kind[string] {
	return Text(k.Name, func(text string) error {
		const where = "under request-headers or response-headers (see docs/rules.md)"
		if err := rules.CheckForeign(dollarDigit.ReplaceAllString(text, "")); err != nil {
			return fmt.Errorf("%w %s", err, where)
		} else if found := rulePlaceholder.FindString(text); found != "" {
			return fmt.Errorf("%s would be sent as it is; it is filled in only in rules, %s", found, where)
		}
		return k.check(text)
	})
}

// flags adds what every origin takes, each name after a prefix.
func (o *Origin) flags(flags *pflag.FlagSet, urlName, prefix string) {
	flags.Var(originURL.At(&o.URL), urlName, "origin server or CDN, such as https://video.example.com")
	flags.Var(originURL.ListAt(&o.Backups), prefix+"backups", "servers to try when the origin fails")
	flags.Var(originURL.ListAt(&o.Pool), prefix+"pool", "servers that are equal to the origin, and share its load by title")
	flags.Var(Text("NAME", nil).At(&o.Name), prefix+"name", "the origin's name in the cache, so that its URL can change; its URL by default")
	flags.Var(fixed(hostName).At(&o.HostHeader), prefix+"host-header", "Host to send to the origin, and to expect in its certificate")
	flags.Var(fixed(HeaderLine).RepeatedAt(&o.Headers), prefix+"header", "header to add to each request, such as a shared secret; repeatable")
	flags.Var(Text("FILE", nil).At(&o.CAFile), prefix+"ca", "PEM file of the authorities to trust for the origin, in place of the system's")
	o.BucketFlags(flags, prefix)
	flags.Var(hostName.ListAt(&o.RedirectHosts), prefix+"follow-redirects", "hosts to which the origin's redirects are followed, such as *.example.com or 10.0.0.5:9000")
	flags.Var(timeout.At(&o.ConnectionAge), prefix+"connection-age", "how long a connection to the origin is used, so that DNS is followed; 5m by default")
	flags.BoolVar(&o.OverrideLifetime, prefix+"override-lifetime", false, "give media the media-lifetime even if the origin says max-age=0 or no-cache")
	flags.Var(fixed(HeaderLine).RepeatedAt(&o.ReplyHeaders), prefix+"response-header", "header to set in each reply; repeatable")
	flags.Var(Text("NAME", nil).ListAt(&o.RemoveFromReply), prefix+"remove-response-headers", "headers to take out of each reply")
}

// BucketFlags adds the settings of a private bucket, each name after a prefix.
func (o *Origin) BucketFlags(flags *pflag.FlagSet, prefix string) {
	c := &o.S3Credentials
	flags.Var(Text("REGION", nil).At(&o.S3Region), prefix+"s3-region", "sign requests for a private S3 bucket in this region, by default with AWS's standard credentials")
	flags.Var(Text("NAME", nil).At(&c.Profile), prefix+"s3-profile", "sign with this profile of AWS's shared files")
	flags.Var(theirSecret.At(&c.AccessKeyID), prefix+"s3-access-key-id", "sign with this access key")
	flags.Var(theirSecret.At(&c.SecretAccessKey), prefix+"s3-secret-access-key", "the access key's secret, or file:PATH")
	flags.Var(theirSecret.At(&c.SessionToken), prefix+"s3-session-token", "the access key's session token, if it is temporary")
}

// routeFlags returns the keys of an item of origins.
func (o *Origin) routeFlags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("origins", pflag.ContinueOnError)
	o.flags(flags, "url", "")
	flags.Var(hostName.ListAt(&o.hosts), "host", "")
	flags.BoolVar(&o.OnlyByRule, "only-by-rule", false, "")
	flags.Var(pathPrefix.At(&o.Prefix), "prefix", "")
	flags.BoolVar(&o.StripPrefix, "strip-prefix", false, "")
	flags.Var(timeout.At(&o.Timeout), "timeout", "")
	flags.Var(Count(0, 1_000_000).At(&o.MaxRequests), "max-requests", "")
	flags.Var(timeout.At(&o.MediaLifetime), "media-lifetime", "")
	flags.BoolVar(&o.own.noLiveCap, "no-live-cap", false, "")
	flags.BoolVar(&o.own.prefetch, "prefetch", false, "")
	flags.Var(site.ListAt(&o.CORSOrigins), "cors-origins", "")
	flags.BoolVar(&o.own.open, "public", false, "")
	keyFlags(flags, &o.own.rules)
	accessFlags(flags, &o.own.access)
	return flags
}

// headerOf reads header lines, whose values may be in files.
func headerOf(lines []string) (http.Header, error) {
	h := http.Header{}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		values, err := readSecrets(strings.TrimSpace(value))
		if err != nil {
			return nil, fmt.Errorf("the header %s: %w", name, err)
		}
		h.Add(name, values[0])
	}
	return h, nil
}

// apply gives an origin the settings that are its own. keys are the general ones.
func (own *overrides) apply(o *proxy.Origin, keys segments.KeyRules) error {
	if own.given == nil {
		return nil
	}
	if own.given("no-live-cap") {
		o.NoLiveCap = &own.noLiveCap
	}
	if own.given("prefetch") {
		o.Prefetch = &own.prefetch
	}
	if own.given("cors-origins") {
		o.CORSOrigins = append([]string{}, o.CORSOrigins...)
	}
	if own.given("ignore-query") {
		keys.Ignore = own.rules.Ignore
	}
	if own.given("ignore-path") {
		keys.IgnorePath = own.rules.IgnorePath
	}
	guarded := !reflect.ValueOf(own.access).IsZero()
	if guarded && own.open {
		return fmt.Errorf("the origin %s is public, and also has settings for tokens", o.URL)
	} else if o.KeyRules = &keys; guarded || own.open {
		o.Access = &own.access
	}
	return checkAccess(&own.access)
}

func (o *Origin) build(keys segments.KeyRules) (proxy.Origin, error) {
	built := o.Origin
	if o.OnlyByRule && len(o.hosts) > 0 {
		return built, fmt.Errorf("the origin %s is only-by-rule, and also has a host; match the host in the rule", o.URL)
	} else if len(o.hosts) > 0 {
		built.Host, built.OtherHosts = o.hosts[0], o.hosts[1:]
	}
	var err1, err2 error
	built.Header, err1 = headerOf(o.Headers)
	built.ReplyHeader, err2 = headerOf(o.ReplyHeaders)
	if err := errors.Join(err1, err2, o.own.apply(&built, keys)); err != nil {
		return built, err
	}
	if o.CAFile != "" {
		roots, err := readAuthorities(o.CAFile)
		built.TLS = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
		return built, prefixed("the origin's CA", err)
	}
	return built, nil
}

// onlyByRule marks each named origin that a rule chooses and that has no host or prefix, if another origin takes the rest.
func onlyByRule(origins []Origin, all []rules.Rule) {
	takesAll := func(o Origin) bool { return len(o.hosts) == 0 && strings.Trim(o.Prefix, "/") == "" && !o.OnlyByRule }
	isNamed := func(o Origin) bool {
		return o.Name != "" && o.own.given != nil && !o.own.given("only-by-rule") && isChosen(&o.Origin, all)
	}
	if slices.ContainsFunc(origins, func(o Origin) bool { return takesAll(o) && !isNamed(o) }) {
		for i, o := range origins {
			origins[i].OnlyByRule = o.OnlyByRule || takesAll(o) && isNamed(o)
		}
	}
}

func isChosen(o *proxy.Origin, all []rules.Rule) bool {
	return slices.ContainsFunc(all, func(r rules.Rule) bool {
		return r.Origin.Value != "" && (r.Origin.Value == o.Name || strings.TrimRight(r.Origin.Value, "/") == strings.TrimRight(o.URL, "/"))
	})
}
