package config

import (
	"bytes"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"mproxy/internal/rules"
)

const (
	// minSecret is the fewest characters in a token or a key of mproxy's own.
	minSecret = 16
	// fileMark starts a value that is to be read from a file, at the start and at each reload.
	fileMark      = "file:"
	maxSecretFile = 1 << 20
)

var placeholder = regexp.MustCompile(`(?i)change[-_ ]?(me|this)|replace[-_ ]?(me|this|with)|your[-_ ]?(own[-_ ])?(secret|token|key)|placeholder|^<.*>$|^x+$`)

var (
	unexpanded = regexp.MustCompile(`^\$[A-Z_][A-Z\d_]*$|\$\{.*\}|\{\{.*\}\}`)
	pathLike   = regexp.MustCompile(`^(?:[.~]*/|@/)\S*\.(?i:pem|key|pub|crt|txt)$|^/(?:etc|run|var|home|srv|opt)/`)
	// nginxVariable is not one of ours that was left unexpanded.
	nginxVariable = regexp.MustCompile(`\$\{[a-z\d_]+\}`)
)

// readSecrets returns a secret, or those in the file that it names: one a line, or one a PEM block.
// A line that starts with "#" is a comment, unless it is all that the file has and is one word.
func readSecrets(text string) ([]string, error) {
	path, inFile := strings.CutPrefix(text, fileMark)
	if !inFile {
		return []string{text}, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(transform.NewReader(f, unicode.BOMOverride(transform.Nop)), maxSecretFile+1))
	if len(data) > maxSecretFile {
		return nil, fmt.Errorf("%s is over the limit of 1 MiB for a file of secrets", path)
	}
	var secrets []string
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		secrets, data = append(secrets, string(pem.EncodeToMemory(block))), nil
	}
	for line := range strings.Lines(string(data)) {
		if line = strings.TrimSpace(line); line != "" && (line[0] != '#' || len(bytes.Fields(data)) == 1) {
			secrets = append(secrets, line)
		}
	}
	if err == nil && len(secrets) == 0 { // or everyone would be admitted
		err = fmt.Errorf("%s is empty", path)
	}
	return secrets, err
}

// FirstSecret returns a secret, or the first in the file that it names. If that cannot be read, it returns nothing.
func FirstSecret(text string) string {
	secrets, _ := readSecrets(text)
	return append(secrets, "")[0]
}

// secret is the kind of a token or a key with at least some characters. An error never repeats it.
func secret(shortest int, ofNginx bool) Kind[string] {
	k := Text("SECRET", func(text string) error {
		if ofNginx {
			text = nginxVariable.ReplaceAllString(text, " ")
		}
		switch {
		case unexpanded.MatchString(text):
			return errors.New("the secret looks like a variable that was not replaced; in YAML, write ${NAME}")
		case pathLike.MatchString(text):
			return errors.New("the secret looks like a file's name; write file:PATH to have it read")
		case len(text) < shortest:
			return fmt.Errorf("a secret needs at least %d characters; try: openssl rand -hex 16", shortest)
		case placeholder.MatchString(text) && !strings.HasPrefix(text, "-----"):
			return errors.New("the secret is a placeholder, which others could guess; try: openssl rand -hex 16")
		}
		return nil
	})
	k.Expand = readSecrets
	return k
}

var (
	// Secret is the kind of a token or a key of mproxy's own, and theirSecret of one that the operator has already.
	Secret, theirSecret = secret(minSecret, false), secret(1, false)
	secretExpression    = secret(1, true)

	reference = regexp.MustCompile(`\$?\$\{(\w+)\}`)
)

// expandVariables replaces each ${NAME} in a value from a file. $${NAME} stands for the text itself.
// In nginx's expressions, a name in lower case is nginx's. In a rule or a header, one of nginx's is refused.
func expandVariables(setting, text string) (expanded string, err error) {
	expanded = reference.ReplaceAllStringFunc(text, func(whole string) string {
		name := strings.Trim(whole, "${}")
		switch value := os.Getenv(name); {
		case strings.HasPrefix(whole, "$$"):
			return whole[1:]
		case strings.HasPrefix(setting, "secure-link") && name == strings.ToLower(name):
			return whole
		case (setting == "rules" || strings.HasSuffix(setting, "header")) && rules.CheckForeign(whole) != nil:
			err = rules.CheckForeign(whole)
			return ""
		case value == "":
			err = fmt.Errorf("the variable %s is not set", name)
			return ""
		default:
			return value
		}
	})
	return expanded, err
}
