package siteexpr

import (
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestExpressions(t *testing.T) {
	tags := map[string]map[string]string{
		"a": {"tier": "0", "tape": ""},
		"b": {"tier": "1", "tape": ""},
		"c": {"tier": "10"},
	}
	for text, want := range map[string]string{
		"*":              "abc",
		"B":              "b",
		"tape":           "ab",
		"tier=1":         "b",
		"tier > 2":       "c",
		"tier<10":        "ab",
		`* \ tape`:       "c",
		"c | a & tape":   "a",
		"c | (a & tape)": "ac",
		`tape\(a|c)`:     "b",
	} {
		expr := check.Must(Parse(text, AnyWord))
		got := ""
		for _, name := range []string{"a", "b", "c"} {
			if expr(name, tags[name]) {
				got += name
			}
		}
		check.That(t, got == want, "%s chooses %s", text, got)
	}
}

func TestInvalidExpressions(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat("(", depth) + "a" + strings.Repeat(")", depth) }
	check.Must(Parse(nested(maxDepth), AnyWord))

	for text, words := range map[string]string{
		"":                   "missing",
		"a|":                 "missing",
		"(a":                 "missing",
		"a)":                 "not expected",
		"t<x":                "not a number",
		nested(maxDepth + 1): "limit",
	} {
		_, err := Parse(text, AnyWord)
		check.Fails(t, err, words)
	}
}
