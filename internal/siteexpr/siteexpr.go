// Package siteexpr chooses sites by name and tag, in the manner of Rucio's RSE expressions.
//
// A term is a site's name, a tag, tag=value, tag<number, tag>number or *. Terms are joined by |
// (union), & (intersection) and \ (difference), from left to right with no precedence, and brackets.
package siteexpr

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/errkind"
)

const maxLen, maxDepth = 64 << 10, 32

// An Expr reports whether a site is chosen.
type Expr func(name string, tags map[string]string) bool

// Parse reads an expression. It tells word of each name or tag in it, so that the caller can
// object to one that nothing has.
func Parse(text string, word func(string) error) (Expr, error) {
	if len(text) > maxLen {
		return nil, errkind.Invalid("a site expression of %d bytes is over the limit of %d", len(text), maxLen)
	}
	p := &parser{text, word}
	expr, err := p.expression(0)
	if err == nil && p.rest != "" {
		err = fmt.Errorf("%q was not expected", p.rest[:1])
	}
	if err != nil {
		return nil, errkind.Invalid("site expression %q: %w", text, err)
	}
	return expr, nil
}

type parser struct {
	rest      string
	checkWord func(string) error
}

// take consumes the next symbol if it is one of the given ones.
func (p *parser) take(symbols string) (symbol byte) {
	p.rest = strings.TrimSpace(p.rest)
	if p.rest != "" && strings.Contains(symbols, p.rest[:1]) {
		symbol, p.rest = p.rest[0], p.rest[1:]
	}
	return symbol
}

func (p *parser) expression(depth int) (Expr, error) {
	if depth > maxDepth {
		return nil, fmt.Errorf("its brackets are over the depth limit of %d", maxDepth)
	}
	var terms []Expr
	var joins []byte
	for join := byte('|'); join != 0; join = p.take(`|&\`) {
		term, err := p.term(depth)
		if err != nil {
			return nil, err
		}
		terms, joins = append(terms, term), append(joins, join)
	}
	return func(name string, tags map[string]string) (chosen bool) {
		for i, term := range terms {
			if joins[i] == '|' {
				chosen = chosen || term(name, tags)
			} else {
				chosen = chosen && term(name, tags) == (joins[i] == '&')
			}
		}
		return chosen
	}, nil
}

func (p *parser) term(depth int) (Expr, error) {
	if p.take("(") != 0 {
		inner, err := p.expression(depth + 1)
		if err == nil && p.take(")") == 0 {
			err = fmt.Errorf("a %q is missing", ")")
		}
		return inner, err
	}
	key := p.takeUntil(`|&\()=<>`)
	switch key {
	case "":
		return nil, fmt.Errorf("a name, a tag or * is missing before %q", p.rest)
	case "*":
		return func(string, map[string]string) bool { return true }, nil
	}
	if err := p.checkWord(key); err != nil {
		return nil, err
	}
	comparison := p.take("=<>")
	if comparison == 0 {
		return func(name string, tags map[string]string) bool {
			_, tagged := tags[key]
			return tagged || strings.EqualFold(name, key)
		}, nil
	}
	return compare(key, comparison, p.takeUntil(`|&\()`))
}

func (p *parser) takeUntil(until string) (takeUntil string) {
	end := strings.IndexAny(p.rest+"|", until)
	takeUntil, p.rest = p.rest[:end], p.rest[end:]
	return strings.TrimSpace(takeUntil)
}

func compare(key string, comparison byte, value string) (Expr, error) {
	if comparison == '=' {
		return func(_ string, tags map[string]string) bool { got, ok := tags[key]; return ok && got == value }, nil
	}
	bound, err := strconv.ParseFloat(value, 64)
	if err != nil {
		return nil, fmt.Errorf("%q after %c is not a number", value, comparison)
	}
	return func(_ string, tags map[string]string) bool {
		got, err := strconv.ParseFloat(tags[key], 64)
		return err == nil && (comparison == '<' && got < bound || comparison == '>' && got > bound)
	}, nil
}
