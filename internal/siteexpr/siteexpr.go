// Package siteexpr parses site expressions, which choose sites by name and tag in the manner of Rucio's RSE
// expressions.
//
// A term is a site's name, a tag, tag=value, tag<number, tag>number, or * for every site. Terms are joined by
// | (union), & (intersection) and \ (difference). These apply from left to right with no precedence; brackets group.
package siteexpr

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// Limits on an expression: its length in bytes, and how deeply its brackets nest.
const (
	maxLen   = 64 << 10
	maxDepth = 32
)

// An Expr is a parsed expression. It reports whether the site with the given name and tags is chosen.
type Expr func(name string, tags map[string]string) bool

// Parse parses an expression. It calls checkWord with each site name or tag name in the expression, so that the caller
// can refuse a word that no site has, which is probably a typing mistake.
func Parse(text string, checkWord func(string) error) (Expr, error) {
	if len(text) > maxLen {
		return nil, errkind.Invalid("a site expression of %d bytes is over the limit of %d", len(text), maxLen)
	}

	p := &parser{rest: text, checkWord: checkWord}
	expr, err := p.expression(0)
	if err == nil && p.rest != "" {
		err = fmt.Errorf("%q was not expected", p.rest[:1])
	}
	if err != nil {
		return nil, errkind.Invalid("site expression %q: %w", text, err)
	}
	return expr, nil
}

// AnyWord is a checkWord function for Parse that accepts every word.
func AnyWord(string) error { return nil }

// A parser reads an expression by recursive descent.
type parser struct {
	rest      string // the text that has not been read yet
	checkWord func(string) error
}

// take skips spaces, and then consumes and returns the next byte if it is among symbols. Otherwise it returns zero.
func (p *parser) take(symbols string) byte {
	p.rest = strings.TrimSpace(p.rest)
	if p.rest == "" || !strings.Contains(symbols, p.rest[:1]) {
		return 0
	}

	symbol := p.rest[0]
	p.rest = p.rest[1:]
	return symbol
}

// expression reads terms that are joined by operators. Depth counts the brackets around them.
func (p *parser) expression(depth int) (Expr, error) {
	if depth > maxDepth {
		return nil, fmt.Errorf("its brackets are over the depth limit of %d", maxDepth)
	}

	var terms []Expr
	var operators []byte
	operator := byte('|') // The first term is added to the empty set.
	for operator != 0 {
		term, err := p.term(depth)
		if err != nil {
			return nil, err
		}
		terms = append(terms, term)
		operators = append(operators, operator)
		operator = p.take(`|&\`)
	}

	return func(name string, tags map[string]string) bool {
		chosen := false
		for i, term := range terms {
			switch operators[i] {
			case '|':
				chosen = chosen || term(name, tags)
			case '&':
				chosen = chosen && term(name, tags)
			default:
				chosen = chosen && !term(name, tags)
			}
		}
		return chosen
	}, nil
}

// term reads an expression in brackets, a *, a word, or a comparison of a tag with a value.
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

// takeUntil consumes the text before the first of the delimiters, or all the text, and returns it trimmed.
func (p *parser) takeUntil(delimiters string) string {
	end := strings.IndexAny(p.rest, delimiters)
	if end < 0 {
		end = len(p.rest)
	}

	text := p.rest[:end]
	p.rest = p.rest[end:]
	return strings.TrimSpace(text)
}

// compare returns the term that compares a tag with a value: as text for '=', and as numbers for '<' and '>'.
func compare(key string, comparison byte, value string) (Expr, error) {
	if comparison == '=' {
		return func(_ string, tags map[string]string) bool {
			got, tagged := tags[key]
			return tagged && got == value
		}, nil
	}

	bound, err := strconv.ParseFloat(value, 64)
	if err != nil {
		return nil, fmt.Errorf("%q after %c is not a number", value, comparison)
	}
	return func(_ string, tags map[string]string) bool {
		got, err := strconv.ParseFloat(tags[key], 64)
		if err != nil {
			return false
		}
		if comparison == '<' {
			return got < bound
		}
		return got > bound
	}, nil
}
