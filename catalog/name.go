// Package catalog knows which datasets exist, which files they have, and which of those this site
// holds.
//
// A dataset has a [Name], and is a set of files. It is made by publications: signed, immutable
// records, each pointing to the pages of a manifest that lists the files it adds, replaces or
// withdraws. The
// dataset is their fold, in which the last word on each path wins. The order comes from the
// publications alone, so every site arrives at the same files, and a [Version] names them.
//
// A site's holdings say where on its disk each file is, be it in a replica that ferry wrote or in
// the folder from which it was published.
package catalog

import (
	"encoding/hex"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/record"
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
		return "", fault.Invalid("a dataset name of %d bytes is over the limit of %d", len(text), MaxName)
	}
	scope, rest, _ := strings.Cut(text, ":")
	if rest == "" {
		return "", fault.Invalid("dataset name %q is not SCOPE:NAME, such as cms:run2026", text)
	}
	if err := trust.CheckName("scope", scope); err != nil {
		return "", err
	}
	if !utf8.ValidString(rest) || strings.ContainsFunc(rest, func(r rune) bool { return r == '*' || unicode.IsControl(r) }) {
		return "", fault.Invalid("dataset name %q must be UTF-8, with no control character or '*'", text)
	}
	return Name(text), nil
}

// Scope returns the part before the colon.
func (n Name) Scope() string {
	scope, _, _ := strings.Cut(string(n), ":")
	return scope
}

// Topic returns the part of the log that holds the dataset's publications.
func (n Name) Topic() record.Topic { return record.Topic{Scope: n.Scope(), Subject: string(n)} }

// key stands for the name as the folder of a table, which must be a clean path.
func (n Name) key() string {
	sum := chunk.Sum([]byte(n))
	return hex.EncodeToString(sum[:16])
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
		return "", fault.Invalid("pattern %q is not SCOPE:NAME with * for any text, within the limit of %d bytes", text, MaxName)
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
