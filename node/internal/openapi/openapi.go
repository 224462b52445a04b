// Package openapi reads a call's parameters into a Go type, and describes calls from those same types, so the two
// cannot disagree.
package openapi

import (
	"encoding/json"
	"maps"
	"path"
	"reflect"
	"regexp"
	"strings"

	"github.com/invopop/jsonschema"
)

// A Form is how a call answers.
type Form int

// The forms: one value, a value a line, and bytes.
const (
	One Form = iota
	Stream
	Bytes
)

// A Call is one route.
type Call struct {
	// Pattern is a method and a path, as for [http.ServeMux].
	Pattern, Summary string
	// Access says who may make it over TCP.
	Access  string
	Form    Form
	In, Out reflect.Type
}

// A Document is an OpenAPI 3.1 description.
type Document struct {
	OpenAPI    string                          `json:"openapi"`
	Info       map[string]string               `json:"info"`
	Security   []map[string][]string           `json:"security"`
	Paths      map[string]map[string]operation `json:"paths"`
	Components struct {
		Schemas         jsonschema.Definitions       `json:"schemas"`
		SecuritySchemes map[string]map[string]string `json:"securitySchemes"`
	} `json:"components"`
}

type operation struct {
	ID          string          `json:"operationId"`
	Summary     string          `json:"summary"`
	Description string          `json:"description"`
	Parameters  []parameter     `json:"parameters,omitempty"`
	Body        *body           `json:"requestBody,omitempty"`
	Responses   map[string]body `json:"responses"`
}

type parameter struct {
	Name     string             `json:"name"`
	In       string             `json:"in"`
	Required bool               `json:"required,omitempty"`
	Schema   *jsonschema.Schema `json:"schema"`
}

type body struct {
	Description string           `json:"description"`
	Content     map[string]media `json:"content"`
}

type media struct {
	Schema *jsonschema.Schema `json:"schema,omitempty"`
}

// Describe returns the document for some calls. Each line of a stream has either a result, or what else is in event.
func Describe(calls []Call, event, failure reflect.Type) *Document {
	d := &Document{OpenAPI: "3.1.0", Info: map[string]string{"title": "ferry", "version": "1"}, Security: []map[string][]string{{"token": {}}}, Paths: map[string]map[string]operation{}}
	d.Components.Schemas, d.Components.SecuritySchemes = jsonschema.Definitions{}, map[string]map[string]string{"token": {"type": "http", "scheme": "bearer"}}
	for _, c := range calls {
		method, route, _ := strings.Cut(strings.ToLower(c.Pattern), " ")
		o := operation{ID: method + notWord.ReplaceAllString(strings.TrimRight(route[len("/v1"):], "}"), "_"), Summary: c.Summary, Description: c.Access}
		for _, p := range params(c.In) {
			o.Parameters = append(o.Parameters, parameter{p.name, p.in, p.in == "path", d.schema(p.Type)})
		}
		if HasBody(c.In) {
			o.Body = &body{"The options.", map[string]media{"application/json": {d.schema(c.In)}}}
		}
		o.Responses = map[string]body{"200": d.answer(c, event), "default": {"A failure.", map[string]media{"application/json": {d.schema(failure)}}}}
		if d.Paths[route] == nil {
			d.Paths[route] = map[string]operation{}
		}
		d.Paths[route][method] = o
	}
	return d
}

var notWord = regexp.MustCompile(`\W+`)

func (d *Document) answer(c Call, event reflect.Type) body {
	switch c.Form {
	case Bytes:
		return body{"Bytes.", map[string]media{"application/octet-stream": {}}}
	case Stream:
		result := &jsonschema.Schema{Type: "object", Properties: jsonschema.NewProperties()}
		result.Properties.Set("result", d.schema(c.Out))
		return body{"One of these a line, up to one with done or error.", map[string]media{"application/x-ndjson": {&jsonschema.Schema{AllOf: []*jsonschema.Schema{d.schema(event), result}}}}}
	default:
		return body{"The result.", map[string]media{"application/json": {d.schema(c.Out)}}}
	}
}

// schema returns that of a type, and adds those that it refers to. No field is required, and later releases may add some.
func (d *Document) schema(t reflect.Type) *jsonschema.Schema {
	reflector := jsonschema.Reflector{
		Anonymous: true, AllowAdditionalProperties: true, RequiredFromJSONSchemaTags: true,
		Namer: func(t reflect.Type) string {
			if t.Name() == "" || path.Base(t.PkgPath()) == "node" {
				return t.Name()
			}
			return path.Base(t.PkgPath()) + "." + t.Name()
		},
	}
	s := reflector.ReflectFromType(t)
	for _, each := range s.Definitions {
		rewriteRefs(each)
	}
	maps.Copy(d.Components.Schemas, s.Definitions)
	s.Version, s.Definitions = "", nil
	rewriteRefs(s)
	return s
}

func rewriteRefs(s *jsonschema.Schema) {
	if s == nil || s == jsonschema.TrueSchema || s == jsonschema.FalseSchema {
		return
	}
	s.Ref = strings.Replace(s.Ref, "#/$defs/", "#/components/schemas/", 1)
	for field := s.Properties.Oldest(); field != nil; field = field.Next() {
		rewriteRefs(field.Value)
	}
	rewriteRefs(s.Items)
	rewriteRefs(s.AdditionalProperties)
}

// Lines returns the document as JSON with a line for each call and each type, which keeps its changes readable.
func (d *Document) Lines() []byte {
	data, _ := json.MarshalIndent(d, "", " ") // it has nothing that cannot be encoded
	return append(deepBreak.ReplaceAll(data, nil), '\n')
}

var deepBreak = regexp.MustCompile(`\n {4,}`)
