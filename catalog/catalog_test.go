package catalog

import (
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

const name Name = "cms:/A/B#1/"

func TestNames(t *testing.T) {
	for _, text := range []string{"a:b", string(name), "user.jo:ö :x", "a:" + strings.Repeat("x", MaxName-2)} {
		check.Equal(t, string(check.Must(ParseName(text))), text)
	}
	for text, words := range map[string]string{
		"plain": "SCOPE:NAME", "a:": "SCOPE:NAME", ":b": "scope", "../a:b": "scope", "a:b*": "'*'", "a:\n": "control",
		"a:\xff": "UTF-8", "a:" + strings.Repeat("x", MaxName-1): "limit of 500",
	} {
		_, err := ParseName(text)
		check.Fails(t, err, words)
	}
}

func TestPatterns(t *testing.T) {
	for pattern, want := range map[string]bool{
		"*": true, "cms:*": true, "*B#*": true, "*:/A/*/": true, string(name): true,
		"cms:/A": false, "atlas:*": false, "cms:/A/B#1/*/": false, "cms:?A*": false,
	} {
		check.That(t, check.Must(ParsePattern(pattern)).Match(name) == want, "pattern %s", pattern)
	}
	_, err := ParsePattern("cms")
	check.Fails(t, err, "SCOPE:NAME")
}
