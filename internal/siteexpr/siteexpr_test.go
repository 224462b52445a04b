package siteexpr

import (
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

func anyWord(string) error { return nil }

func TestExpressions(t *testing.T) {
	tags := map[string]map[string]string{"a": {"tier": "0", "tape": ""}, "b": {"tier": "1", "tape": ""}, "c": {"tier": "10"}}
	for text, want := range map[string]string{
		"*": "abc", "B": "b", "tape": "ab", "tier=1": "b", "tier > 2": "c", "tier<10": "ab", `* \ tape`: "c",
		"c | a & tape": "a", "c | (a & tape)": "ac", `tape\(a|c)`: "b",
	} {
		expr, got := check.Must(Parse(text, anyWord)), ""
		for _, name := range []string{"a", "b", "c"} {
			if expr(name, tags[name]) {
				got += name
			}
		}
		check.That(t, got == want, "%s chooses %s", text, got)
	}
	deep := func(n int) string { return strings.Repeat("(", n) + "a" + strings.Repeat(")", n) }
	check.Must(Parse(deep(maxDepth), anyWord))
	for text, words := range map[string]string{"": "missing", "a|": "missing", "(a": "missing", "a)": "not expected", "t<x": "not a number", deep(maxDepth + 1): "limit"} {
		_, err := Parse(text, anyWord)
		check.Fails(t, err, words)
	}
}
