// Package openapi derives both the parsing and the documentation of the HTTP API from the same Go types, so that the
// two cannot disagree.
//
// Each [Call] has an input type and an output type. [Bind] fills an input from a request's path and query, and
// [Describe] turns the calls into an OpenAPI [Document].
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

// A Form is the kind of response that a call gives.
type Form int

const (
	// One is a single JSON value.
	One Form = iota
	// Stream is a series of JSON values, one on each line.
	Stream
	// Bytes is raw data.
	Bytes
)

// A Call describes one route of the API.
type Call struct {
	// Pattern is a method and a path, as for [http.ServeMux].
	Pattern string
	Summary string
	// Access is a sentence that says who may make the call over TCP.
	Access string
	Form   Form
	// In is the type of the call's parameters or JSON body. Out is the type of its result, or of each streamed result.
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

// operation, parameter, body and media are the OpenAPI objects of those names. body also serves as a response.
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

// Describe returns the document for some calls. event is the type of the fields that a line of a stream may have
// instead of a result. failure is the type of an error response.
func Describe(calls []Call, event, failure reflect.Type) *Document {
	d := &Document{
		OpenAPI:  "3.1.0",
		Info:     map[string]string{"title": "ferry", "version": "1"},
		Security: []map[string][]string{{"token": {}}},
		Paths:    map[string]map[string]operation{},
	}
	d.Components.Schemas = jsonschema.Definitions{}
	d.Components.SecuritySchemes = map[string]map[string]string{"token": {"type": "http", "scheme": "bearer"}}

	for _, c := range calls {
		method, route, _ := strings.Cut(strings.ToLower(c.Pattern), " ")
		o := operation{ID: operationID(method, route), Summary: c.Summary, Description: c.Access}
		for _, p := range params(c.In) {
			described := parameter{Name: p.name, In: p.in, Required: p.in == "path", Schema: d.schema(p.Type)}
			o.Parameters = append(o.Parameters, described)
		}
		if HasBody(c.In) {
			o.Body = new(d.jsonBody("The options.", c.In))
		}
		o.Responses = map[string]body{"200": d.response(c, event), "default": d.jsonBody("A failure.", failure)}

		if d.Paths[route] == nil {
			d.Paths[route] = map[string]operation{}
		}
		d.Paths[route][method] = o
	}
	return d
}

var notWord = regexp.MustCompile(`\W+`)

// operationID makes an identifier from a call's method and route. For "get" and "/v1/jobs/{id}", it is get_jobs_id.
func operationID(method, route string) string {
	route = strings.TrimRight(route[len("/v1"):], "}")
	return method + notWord.ReplaceAllString(route, "_")
}

// jsonBody describes a request or response whose body is one JSON value of type t.
func (d *Document) jsonBody(description string, t reflect.Type) body {
	return body{description, map[string]media{"application/json": {d.schema(t)}}}
}

// response describes a call's successful response.
func (d *Document) response(c Call, event reflect.Type) body {
	switch c.Form {
	case Bytes:
		return body{"Bytes.", map[string]media{"application/octet-stream": {}}}
	case Stream:
		result := &jsonschema.Schema{Type: "object", Properties: jsonschema.NewProperties()}
		result.Properties.Set("result", d.schema(c.Out))
		line := &jsonschema.Schema{AllOf: []*jsonschema.Schema{d.schema(event), result}}
		content := map[string]media{"application/x-ndjson": {line}}
		return body{"One of these a line, up to one with done or error.", content}
	default:
		return d.jsonBody("The result.", c.Out)
	}
}

// schema returns the JSON schema of a type, and adds the schemas that it refers to to the document's components. The
// schemas require no field and allow unknown fields, because later releases may add fields.
func (d *Document) schema(t reflect.Type) *jsonschema.Schema {
	reflector := jsonschema.Reflector{
		Anonymous:                  true,
		AllowAdditionalProperties:  true,
		RequiredFromJSONSchemaTags: true,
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
	s.Version = ""
	s.Definitions = nil
	rewriteRefs(s)
	return s
}

// rewriteRefs makes the references in a schema point at the document's components, where OpenAPI keeps shared schemas.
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

// Lines returns the document as JSON with one line for each call and each type, which keeps its diffs readable.
func (d *Document) Lines() []byte {
	data, _ := json.MarshalIndent(d, "", " ") // Every field of a document can be encoded.
	return append(deepBreak.ReplaceAll(data, nil), '\n')
}

// deepBreak matches a line break that is followed by at least four levels of indentation.
var deepBreak = regexp.MustCompile(`\n {4,}`)
