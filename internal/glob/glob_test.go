package glob

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestMatching(t *testing.T) {
	for _, c := range []struct {
		glob, path string
		want       bool
	}{
		{"*.root", "a.root", true},
		{"*.root", "x/y/a.root", true},
		{"*.root", "a.root.bak", false},
		{"x/*.root", "x/a.root", true},
		{"x/*.root", "y/x/a.root", false},
		{"x/**/a", "x/1/2/a", true},
		{"logs", "run/logs/1.txt", true},
		{"logs/", "logs/1.txt", true},
		{"/a", "x/a", false},
		{"./a", "a", true},
		{`a\[1\]`, "a[1]", true},
	} {
		check.That(t, Filter{Include: []string{c.glob}}.Passes(c.path) == c.want, "include %+v", c)
		check.That(t, Filter{Exclude: []string{c.glob}}.Passes(c.path) != c.want, "exclude %+v", c)
	}
	check.Fails(t, Filter{Include: []string{"a["}}.Check(), "malformed")
}
