package scenario

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/ferrymesh/ferry/internal/text"
)

// A Setting overrides one key of a scenario, such as topology.sites or fault.2.at, as the flag --set does. The tables
// of a list are numbered from 1, and the number of the first table may be left out.
type Setting struct{ Key, Value string }

func (s Setting) String() string { return s.Key + "=" + s.Value }

// apply stores the setting's value in a spec. It returns the key in full, with the number of every table.
func (s Setting) apply(to *spec) (string, error) {
	target := reflect.ValueOf(to).Elem()
	var fullKey []string
	parts := strings.Split(s.Key, ".")

	for len(parts) > 0 {
		var err error
		switch {
		case target.Kind() == reflect.Slice && isTable(target.Type().Elem()):
			number := 1
			if given, notNumber := strconv.Atoi(parts[0]); notNumber == nil {
				number = given
				parts = parts[1:]
			}
			target, err = tableNumbered(target, number)
			fullKey = append(fullKey, strconv.Itoa(number))
		case isTable(target.Type()):
			target, err = fieldForKey(target, parts[0])
			fullKey = append(fullKey, parts[0])
			parts = parts[1:]
		default:
			err = errNotAValue
		}
		if err != nil {
			return "", err
		}
	}

	if isTable(target.Type()) {
		return "", errNotAValue
	}
	return strings.Join(fullKey, "."), setValue(target, s.Value)
}

var errNotAValue = errors.New("that is not the key of a value")

// isTable reports whether a type is decoded from a TOML table. Quantities such as rate are structs too, but their
// fields have no tags.
func isTable(t reflect.Type) bool { return t.Kind() == reflect.Struct && t.Field(0).Tag != "" }

// tableNumbered returns one table of a list. The number after the last table's adds a new table.
func tableNumbered(list reflect.Value, number int) (reflect.Value, error) {
	if number < 1 || number > list.Len()+1 {
		return reflect.Value{}, fmt.Errorf("there are %d such tables, counted from 1", list.Len())
	}
	if number > list.Len() {
		list.Set(reflect.Append(list, reflect.Zero(list.Type().Elem())))
	}
	return list.Index(number - 1), nil
}

// fieldForKey returns the field of a table that has the given TOML key.
func fieldForKey(table reflect.Value, key string) (reflect.Value, error) {
	var known []string
	for field, value := range table.Fields() {
		if field.Tag.Get("toml") == key {
			return value, nil
		}
		known = append(known, field.Tag.Get("toml"))
	}
	return reflect.Value{}, fmt.Errorf("unknown key %q; there are %s", key, strings.Join(known, ", "))
}

// setValue decodes a value into a field. The value is read as TOML if possible, and otherwise as an unquoted string.
func setValue(field reflect.Value, value string) error {
	// TOML can only be decoded into a table, so the value goes through a struct with one field.
	holder := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "V", Type: field.Type()}}))
	err := toml.Unmarshal([]byte("v = "+value), holder.Interface())
	if err != nil {
		quoted, _ := toml.Marshal(struct{ V string }{value}) // A string always encodes.
		err = toml.Unmarshal(quoted, holder.Interface())
	}
	if err != nil {
		return errors.New(text.ExplainTOML(err))
	}

	field.Set(holder.Elem().Field(0))
	return nil
}
