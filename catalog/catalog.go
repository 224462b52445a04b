// Package catalog has the words in which a mesh speaks of its data. Package node does the work.
//
// A dataset has a [Name], and is a set of files. It is made by publications: signed, immutable records that add,
// replace or withdraw files. The [Dataset] is their fold, in which the last word on each path wins. The order comes
// from the publications alone, so every site arrives at the same files, and a [Version] names them.
package catalog

import (
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/trust"
)

// MaxName is the most bytes in a name.
const MaxName = 500

// A Name is scope:name. The scope is the name of a group or a member, and decides who may publish.
// The rest is any text without control characters or '*', and so may hold '/', '#' and '.'.
type Name string

// ParseName checks a name that a user typed or a peer sent.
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
	if !utf8.ValidString(rest) || strings.ContainsFunc(rest, func(r rune) bool { return r == '*' || unicode.IsControl(r) }) {
		return "", errkind.Invalid("dataset name %q must be UTF-8, with no control character or '*'", text)
	}
	return Name(text), nil
}

// Scope returns the part before the colon.
func (n Name) Scope() string {
	scope, _, _ := strings.Cut(string(n), ":")
	return scope
}

// A Pattern is a name in which '*' stands for any text, '/' included.
type Pattern string

// ParsePattern checks a pattern that a user typed.
func ParsePattern(text string) (Pattern, error) {
	example := strings.ReplaceAll(text, "*", "x")
	if len(text) <= MaxName && strings.Contains(text, "*") && !strings.Contains(text, ":") {
		example = "x:" + example[:min(len(example), MaxName-2)]
	}
	if _, err := ParseName(example); err != nil {
		return "", errkind.Invalid("pattern %q is not SCOPE:NAME with * for any text, within the limit of %d bytes", text, MaxName)
	}
	return Pattern(text), nil
}

// Match reports whether the pattern covers a name.
func (p Pattern) Match(name Name) bool {
	parts := strings.Split(string(p), "*")
	rest, ok := strings.CutPrefix(string(name), parts[0])
	if len(parts) == 1 || !ok {
		return ok && rest == ""
	}
	for _, part := range parts[1 : len(parts)-1] {
		if _, rest, ok = strings.Cut(rest, part); !ok {
			return false
		}
	}
	return strings.HasSuffix(rest, parts[len(parts)-1])
}

// Scope returns the only scope that the pattern can match, or "" if there could be several.
func (p Pattern) Scope() string {
	if scope := Name(p).Scope(); !strings.Contains(scope, "*") {
		return scope
	}
	return ""
}

// A Version names one fold of a dataset's publications, and is the same at every site.
type Version string

// A Dataset is what is known of one from its publications.
type Dataset struct {
	Name    Name    `json:"dataset"`
	Version Version `json:"version"`
	Files   int64   `json:"files"`
	Bytes   int64   `json:"bytes"`
	// Attrs is never nil.
	Attrs map[string]string `json:"attrs"`
	// Updated is when it was last published, by that author's clock.
	Updated time.Time `json:"updated"`
	// Conflicts counts the paths at which concurrent publications have put different things.
	Conflicts int64 `json:"conflicts,omitempty"`
	Closed    bool  `json:"closed,omitempty"`
	Withdrawn bool  `json:"withdrawn,omitempty"`
	// Restricted is set unless every member may read it.
	Restricted bool `json:"restricted,omitempty"`
	// Destruction is when it is to be destroyed, if that has been ordered, and Destroyed is set once it has been.
	Destruction time.Time `json:"destruction,omitzero"`
	Destroyed   bool      `json:"destroyed,omitempty"`
	// Estimated is set while Files and Bytes may be wrong, because publications were made at the
	// same time and their manifests have not been fetched.
	Estimated bool `json:"estimated,omitempty"`
}

// A Publication is one step in a dataset's history.
type Publication struct {
	// Version is the dataset as its author saw it afterwards, and Parents are what it follows.
	Version Version   `json:"version"`
	Parents []Version `json:"parents"`
	// Author is that member's key.
	Author string `json:"author_id"`
	// Time is by its author's clock.
	Time    time.Time `json:"time"`
	Message string    `json:"message,omitempty"`
	Changes
	// Attrs were set on the dataset, and Unset removed.
	Attrs     map[string]string `json:"attrs,omitempty"`
	Unset     []string          `json:"unset,omitempty"`
	Withdraws bool              `json:"withdraws,omitempty"`
	Closes    bool              `json:"closes,omitempty"`
	// Void is set if the dataset was closed without it, or its author had lost the right to it.
	Void bool `json:"void,omitempty"`
}

// Changes count the files that a publication touches. Those that are amended differ only in attributes.
type Changes struct {
	Added    int64 `cbor:"1,keyasint,omitempty" json:"added"`
	Replaced int64 `cbor:"2,keyasint,omitempty" json:"replaced"`
	Amended  int64 `cbor:"3,keyasint,omitempty" json:"amended"`
	Removed  int64 `cbor:"4,keyasint,omitempty" json:"removed"`
}

// A Register is the files that a producer has hashed for a dataset, and not yet published. No other site
// knows of it.
type Register struct {
	Dataset Name              `cbor:"1,keyasint" json:"dataset"`
	Attrs   map[string]string `cbor:"2,keyasint" json:"attrs"`
	Files   int64             `cbor:"3,keyasint,omitempty" json:"files"`
	Bytes   int64             `cbor:"4,keyasint,omitempty" json:"bytes"`
}
