package query

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/glob"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/units"
)

// Limits on a filter.
const (
	maxLen        = 64 << 10
	maxConditions = 1024
)

// Parse reads a filter. An empty text is none.
func Parse(text string) (Filter, error) {
	if len(text) > maxLen {
		return nil, errkind.Invalid("a filter of %d bytes is over the limit of %d", len(text), maxLen)
	}
	if strings.TrimSpace(text) == "" {
		return nil, nil
	}
	f, count := Filter{nil}, 0
	for s := (&scanner{text}); ; {
		conditions, err := s.conditions()
		count += len(conditions)
		if err == nil && count > maxConditions {
			err = fmt.Errorf("it is over the limit of %d conditions", maxConditions)
		}
		if err != nil {
			return nil, errkind.Invalid("filter %.200q: %w", text, err)
		}
		f[len(f)-1] = append(f[len(f)-1], conditions...)
		if s.rest == "" {
			return f, nil
		}
		if s.rest[0] == ';' {
			f = append(f, nil)
		}
		s.rest = s.rest[1:]
	}
}

// Select checks and puts together the ways of choosing files.
func Select(globs glob.Filter, where string) (Selection, error) {
	filter, err := Parse(where)
	if err == nil {
		err = globs.Check()
	}
	return Selection{Globs: globs, Where: filter}, err
}

type scanner struct{ rest string }

// A word is a key or a value. One in quotes is text, whatever it looks like.
type word struct {
	text   string
	quoted bool
}

const symbols = ",;=!<>"

func (s *scanner) word() (word, error) {
	s.rest = strings.TrimSpace(s.rest)
	if s.rest != "" && (s.rest[0] == '"' || s.rest[0] == '\'') {
		text, rest, closed := strings.Cut(s.rest[1:], s.rest[:1])
		s.rest = strings.TrimSpace(rest)
		if !closed || s.rest != "" && !strings.Contains(symbols, s.rest[:1]) {
			return word{}, errors.New("a quote is not closed at the end of its value")
		}
		return word{text, true}, nil
	}
	end := strings.IndexAny(s.rest+",", symbols)
	text := strings.TrimSpace(s.rest[:end])
	s.rest = s.rest[end:]
	return word{text: text}, nil
}

var operators = []struct {
	symbol string
	operator
}{
	{"<=", operator{true, true, false}}, {">=", operator{false, true, true}}, {"!=", operator{true, false, true}}, {"==", operator{equal: true}},
	{"=", operator{equal: true}}, {"<", operator{less: true}}, {">", operator{greater: true}},
}

// conditions reads a comparison, or the two of a range.
func (s *scanner) conditions() ([]condition, error) {
	var words []word
	var between []operator
	for more := true; more; {
		next, err := s.word()
		if err != nil {
			return nil, err
		}
		words, more = append(words, next), false
		for _, o := range operators {
			s.rest, more = strings.CutPrefix(s.rest, o.symbol)
			if more {
				between = append(between, o.operator)
				break
			}
		}
	}
	switch _, numeric := parseNumber(words[0].text); {
	case strings.HasPrefix(s.rest, "!"):
		return nil, errors.New("a ! must be followed by =, or be in quotes")
	case len(words) == 1 && numeric:
		return nil, fmt.Errorf("%s stands alone; a comma means and, so write decimals with a point", words[0].text)
	case len(words) == 1:
		return nil, fmt.Errorf("%q is not a condition, such as run>=10; a value with , or ; needs quotes", words[0].text)
	case len(words) == 2 && numeric && between[0].isOrdering():
		return compile(words[1], between[0].mirrored(), words[0])
	case len(words) == 2:
		return compile(words[0], between[0], words[1])
	case len(words) > 3 || !between[0].isOrdering() || !between[1].isOrdering() || between[0].less != between[1].less:
		return nil, errors.New("a range must run one way, as in 10<run<=20; join other conditions with , or ;")
	}
	low, lowErr := compile(words[1], between[0].mirrored(), words[0])
	high, err := compile(words[1], between[1], words[2])
	return append(low, high...), cmp.Or(lowErr, err)
}

func (o operator) mirrored() operator { return operator{o.greater, o.equal, o.less} }

func compile(key word, o operator, value word) ([]condition, error) {
	c := condition{key: key.text, property: properties[strings.ToLower(key.text)], operator: o, text: value.text}
	if err := trust.CheckName("key", c.key); err != nil {
		return nil, err
	}
	n, isNumber := parseNumber(c.text)
	p, isPeriod := parsePeriod(c.text)
	var err error
	switch {
	case value.quoted:
	case c.text == "":
		err = fmt.Errorf(`%s has no value; write "" for an empty one`, c.key)
	case strings.Contains(c.text, "*") && o.isOrdering():
		err = errors.New("a * goes only with = and !=")
	case strings.Contains(c.text, "*"):
		c.wildcardParts = strings.Split(c.text, "*")
	case isPeriod:
		c.period = &p
	case c.property == date && o.isOrdering():
		err = cmp.Or(checkDate(c.text), fmt.Errorf("%s is not a date, such as 2026-03-04 or 2026-03-04T12:00Z", c.text))
	case isNumber && (c.property != fullPath && c.property != baseName || o.isOrdering()):
		c.number = &n
	case c.property == size && (o.isOrdering() || strings.ContainsAny(c.text[:1], "0123456789.")):
		var bytes int64
		bytes, err = units.ParseSize(c.text)
		c.number = new(wholeNumber(bytes))
	case c.property != fullPath && c.property != baseName:
		err = checkDate(c.text)
	}
	return []condition{c}, err
}
