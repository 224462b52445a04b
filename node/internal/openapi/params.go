package openapi

import (
	"net/http"
	"reflect"
	"strconv"

	"github.com/ferrymesh/ferry/internal/errkind"
)

// A param is a field of a call's input that has the tag `query:"NAME"` or `path:"NAME"`.
type param struct {
	reflect.StructField
	// in is "path" or "query", and name is the tag's value.
	in, name string
}

// params returns the parameters among the fields of an input type.
func params(input reflect.Type) (all []param) {
	for _, field := range reflect.VisibleFields(input) {
		for _, in := range []string{"path", "query"} {
			if name, tagged := field.Tag.Lookup(in); tagged {
				all = append(all, param{field, in, name})
			}
		}
	}
	return all
}

// HasBody reports whether an input type is read from the request's JSON body. That is so if the type has fields, and
// none of the fields is a parameter.
func HasBody(input reflect.Type) bool { return input.NumField() > 0 && len(params(input)) == 0 }

// Bind returns an input whose parameters are filled in from a request. A parameter may be a string, a bool or an
// integer, or a slice of or a pointer to one of those types.
func Bind[In any](r *http.Request) (in In, _ error) {
	value := reflect.ValueOf(&in).Elem()
	query := r.URL.Query()
	for _, p := range params(value.Type()) {
		texts := query[p.name]
		if p.in == "path" {
			texts = []string{r.PathValue(p.name)}
		}
		for _, text := range texts {
			if !setField(value.FieldByIndex(p.Index), text) {
				return in, errkind.Invalid("%s %.80q is not %s", p.name, text, p.expected())
			}
		}
	}
	return in, nil
}

// expected describes the values that a parameter takes, for an error message. A string parameter never causes an error.
func (p param) expected() string {
	if p.Type.Kind() == reflect.Bool {
		return "true or false"
	}
	return "a whole number"
}

// setField parses text into a field, and reports whether the text was valid. For a slice, it appends an element.
func setField(field reflect.Value, text string) bool {
	switch field.Kind() {
	case reflect.String:
		field.SetString(text)
		return true
	case reflect.Bool:
		on, err := strconv.ParseBool(text)
		field.SetBool(on)
		return err == nil
	case reflect.Pointer:
		field.Set(reflect.New(field.Type().Elem()))
		return setField(field.Elem(), text)
	case reflect.Slice:
		field.Set(reflect.Append(field, reflect.Zero(field.Type().Elem())))
		return setField(field.Index(field.Len()-1), text)
	default:
		n, err := strconv.ParseInt(text, 10, field.Type().Bits())
		field.SetInt(n)
		return err == nil
	}
}
