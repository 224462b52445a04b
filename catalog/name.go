package catalog

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// ParseName checks a dataset's name that a user typed or a peer sent.
func ParseName(text string) (Name, error) {
	if len(text) > MaxName {
		return "", errkind.Invalid("a dataset name of %d bytes is over the limit of %d", len(text), MaxName)
	}

	scope, rest, _ := strings.Cut(text, ":")
	if rest == "" {
		return "", errkind.Invalid("dataset name %q is not SCOPE:NAME, such as cms:run2026", text)
	}
	if err := trust.CheckName("scope", scope); err != nil {
		return "", err
	}

	forbidden := func(r rune) bool { return r == '*' || unicode.IsControl(r) }
	if !utf8.ValidString(rest) || strings.ContainsFunc(rest, forbidden) {
		return "", errkind.Invalid("dataset name %q must be UTF-8, with no control character or '*'", text)
	}
	return Name(text), nil
}

// Scope returns the part of the name before the first colon.
func (n Name) Scope() string {
	scope, _, _ := strings.Cut(string(n), ":")
	return scope
}

// ParsePattern checks a pattern that a user typed.
func ParsePattern(text string) (Pattern, error) {
	// A pattern is valid if a name that it matches is valid. A '*' may stand for the scope and the colon too.
	example := strings.ReplaceAll(text, "*", "x")
	if len(text) <= MaxName && strings.Contains(text, "*") && !strings.Contains(text, ":") {
		example = "x:" + example[:min(len(example), MaxName-2)]
	}

	if _, err := ParseName(example); err != nil {
		return "", errkind.Invalid("pattern %q is not SCOPE:NAME with * for any text, within the limit of %d bytes",
			text, MaxName)
	}
	return Pattern(text), nil
}

// Match reports whether the pattern matches the whole of a name.
func (p Pattern) Match(name Name) bool {
	literals := strings.Split(string(p), "*")
	if len(literals) == 1 {
		return string(p) == string(name)
	}

	rest, found := strings.CutPrefix(string(name), literals[0])
	if !found {
		return false
	}
	last := len(literals) - 1
	for _, literal := range literals[1:last] {
		_, rest, found = strings.Cut(rest, literal)
		if !found {
			return false
		}
	}
	return strings.HasSuffix(rest, literals[last])
}

// Scope returns the only scope that the pattern can match, or "" if it can match several.
func (p Pattern) Scope() string {
	if scope := Name(p).Scope(); !strings.Contains(scope, "*") {
		return scope
	}
	return ""
}
