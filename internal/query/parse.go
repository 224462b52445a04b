package query

import (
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

// Parse parses a filter. For a blank text it returns the nil filter, which passes everything.
func Parse(text string) (Filter, error) {
	if len(text) > maxLen {
		return nil, errkind.Invalid("a filter of %d bytes is over the limit of %d", len(text), maxLen)
	}
	if strings.TrimSpace(text) == "" {
		return nil, nil
	}

	filter, err := (&scanner{rest: text}).filter()
	if err != nil {
		return nil, errkind.Invalid("filter %.200q: %w", text, err)
	}
	return filter, nil
}

// Select validates some globs and parses a filter, and combines them into a Selection.
func Select(globs glob.Filter, where string) (Selection, error) {
	filter, err := Parse(where)
	if err != nil {
		return Selection{Globs: globs}, err
	}
	return Selection{Globs: globs, Where: filter}, globs.Check()
}

// A scanner parses a filter from left to right.
type scanner struct {
	rest string // the text that has not been read yet
}

// filter reads all the remaining text.
func (s *scanner) filter() (Filter, error) {
	var filter Filter
	var alternative []condition
	count := 0
	for {
		conditions, err := s.conditions()
		if err != nil {
			return nil, err
		}
		count += len(conditions)
		if count > maxConditions {
			return nil, fmt.Errorf("it is over the limit of %d conditions", maxConditions)
		}
		alternative = append(alternative, conditions...)

		if s.rest == "" {
			return append(filter, alternative), nil
		}
		if s.rest[0] == ';' {
			filter = append(filter, alternative)
			alternative = nil
		}
		s.rest = s.rest[1:] // skip the comma or semicolon
	}
}

// A word is a key or a value. A quoted value is always compared as text, even if it looks like a number or a date.
type word struct {
	text   string
	quoted bool
}

// symbols are the characters that end an unquoted word.
const symbols = ",;=!<>"

// word reads the next word, and the spaces around it.
func (s *scanner) word() (word, error) {
	s.rest = strings.TrimSpace(s.rest)
	if s.rest != "" && (s.rest[0] == '"' || s.rest[0] == '\'') {
		text, rest, closed := strings.Cut(s.rest[1:], s.rest[:1])
		s.rest = strings.TrimSpace(rest)
		if !closed || s.rest != "" && !strings.Contains(symbols, s.rest[:1]) {
			return word{}, errors.New("a quote is not closed at the end of its value")
		}
		return word{text: text, quoted: true}, nil
	}

	end := strings.IndexAny(s.rest+",", symbols)
	text := strings.TrimSpace(s.rest[:end])
	s.rest = s.rest[end:]
	return word{text: text}, nil
}

// operators lists the comparison operators. The longer symbols come first, so that "<=" is not read as "<".
var operators = []struct {
	symbol string
	operator
}{
	{"<=", operator{less: true, equal: true}},
	{">=", operator{greater: true, equal: true}},
	{"!=", operator{less: true, greater: true}},
	{"==", operator{equal: true}},
	{"=", operator{equal: true}},
	{"<", operator{less: true}},
	{">", operator{greater: true}},
}

// operator reads a comparison operator, if one comes next.
func (s *scanner) operator() (operator, bool) {
	for _, o := range operators {
		if rest, found := strings.CutPrefix(s.rest, o.symbol); found {
			s.rest = rest
			return o.operator, true
		}
	}
	return operator{}, false
}

// chain reads words that are joined by operators, such as 10<run<=20.
func (s *scanner) chain() (words []word, between []operator, _ error) {
	for {
		next, err := s.word()
		if err != nil {
			return nil, nil, err
		}
		words = append(words, next)

		o, found := s.operator()
		if !found {
			return words, between, nil
		}
		between = append(between, o)
	}
}

// conditions reads a comparison, which gives one condition, or a range, which gives two.
func (s *scanner) conditions() ([]condition, error) {
	words, between, err := s.chain()
	if err != nil {
		return nil, err
	}

	_, numeric := parseNumber(words[0].text)
	switch {
	case strings.HasPrefix(s.rest, "!"):
		return nil, errors.New("a ! must be followed by =, or be in quotes")
	case len(words) == 1 && numeric:
		return nil, fmt.Errorf("%s stands alone; a comma means and, so write decimals with a point", words[0].text)
	case len(words) == 1:
		return nil, fmt.Errorf(
			"%q is not a condition, such as run>=10; a value with , or ; needs quotes", words[0].text)
	case len(words) == 2 && numeric && between[0].isOrdering(): // 10<run means run>10
		return compile(words[1], between[0].mirrored(), words[0])
	case len(words) == 2:
		return compile(words[0], between[0], words[1])
	case len(words) > 3 || !between[0].isOrdering() || !between[1].isOrdering() || between[0].less != between[1].less:
		return nil, errors.New("a range must run one way, as in 10<run<=20; join other conditions with , or ;")
	}

	left, err := compile(words[1], between[0].mirrored(), words[0])
	if err != nil {
		return nil, err
	}
	right, err := compile(words[1], between[1], words[2])
	if err != nil {
		return nil, err
	}
	return append(left, right...), nil
}

// mirrored returns the operator to use when the two sides of a comparison are swapped.
func (o operator) mirrored() operator {
	return operator{less: o.greater, equal: o.equal, greater: o.less}
}

// compile returns the condition that compares a key with a value, as a list of one.
func compile(key word, o operator, value word) ([]condition, error) {
	if err := trust.CheckName("key", key.text); err != nil {
		return nil, err
	}

	c := condition{key: key.text, property: properties[strings.ToLower(key.text)], operator: o, text: value.text}
	if !value.quoted {
		if err := c.inferType(); err != nil {
			return nil, err
		}
	}
	return []condition{c}, nil
}

// inferType decides whether an unquoted value is compared as a wildcard pattern, a date, a number or plain text.
func (c *condition) inferType() error {
	n, isNumber := parseNumber(c.text)
	p, isPeriod := parsePeriod(c.text)
	isName := c.property == fullPath || c.property == baseName

	switch {
	case c.text == "":
		return fmt.Errorf(`%s has no value; write "" for an empty one`, c.key)
	case strings.Contains(c.text, "*") && c.isOrdering():
		return errors.New("a * goes only with = and !=")
	case strings.Contains(c.text, "*"):
		c.wildcardParts = strings.Split(c.text, "*")
	case isPeriod:
		c.period = &p
	case c.property == date && c.isOrdering():
		if err := checkDate(c.text); err != nil {
			return err
		}
		return fmt.Errorf("%s is not a date, such as 2026-03-04 or 2026-03-04T12:00Z", c.text)
	case isNumber && (!isName || c.isOrdering()): // name=007 must not match a file called 7
		c.number = &n
	case c.property == size && (c.isOrdering() || strings.ContainsAny(c.text[:1], "0123456789.")):
		bytes, err := units.ParseSize(c.text)
		if err != nil {
			return err
		}
		c.number = new(wholeNumber(bytes))
	case !isName:
		return checkDate(c.text)
	}
	return nil
}
