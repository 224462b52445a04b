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
	in, name string
}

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

// HasBody reports whether an input is read from the request's JSON, which it is if it has fields and no parameters.
func HasBody(input reflect.Type) bool { return input.NumField() > 0 && len(params(input)) == 0 }

// Bind fills in the parameters of an input. They may be texts, lists of those, switches, and whole numbers.
func Bind[In any](r *http.Request) (in In, _ error) {
	value, query := reflect.ValueOf(&in).Elem(), r.URL.Query()
	for _, p := range params(value.Type()) {
		texts := query[p.name]
		if p.in == "path" {
			texts = []string{r.PathValue(p.name)}
		}
		for _, text := range texts {
			if !setField(value.FieldByIndex(p.Index), text) {
				return in, errkind.Invalid("%s %.80q is not %s", p.name, text, map[bool]string{true: "true or false", false: "a whole number"}[p.Type.Kind() == reflect.Bool])
			}
		}
	}
	return in, nil
}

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
