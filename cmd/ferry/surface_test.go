package main

import (
	"cmp"
	"encoding/json"
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/simulation"
)

var update = flag.Bool("update", false,
	"add new things to testdata/surface.list, and record this release if it has not been recorded")

// A surface is a set of lines, one for each thing that users' programs and scripts can come to rely on.
type surface map[string]bool

// add adds a line that is made of the words.
func (s surface) add(words ...string) { s[strings.TrimSpace(strings.Join(words, " "))] = true }

// commands adds a command, its flags, and all commands below it.
func (s surface) commands(c *cobra.Command) {
	s.add("command", c.CommandPath())
	c.LocalFlags().VisitAll(func(f *pflag.Flag) {
		s.add("flag", c.CommandPath(), "--"+f.Name)
		if f.Shorthand != "" {
			s.add("flag", c.CommandPath(), "-"+f.Shorthand)
		}
	})
	for _, child := range c.Commands() {
		s.commands(child)
	}
}

// A schema is the part of a JSON Schema that gives a value's type.
type schema struct {
	Type       string
	Ref        string `json:"$ref"`
	Items      *schema
	AllOf      []schema
	Properties map[string]schema
}

func (s *schema) String() string {
	switch {
	case s == nil:
		return ""
	case s.Items != nil:
		return "[]" + s.Items.String()
	case s.AllOf != nil:
		return "stream of " + new(s.AllOf[1].Properties["result"]).String()
	default:
		return cmp.Or(s.Type, path.Base(s.Ref))
	}
}

// api adds the routes, parameters and JSON fields in docs/openapi.json, and the fields of a simulation's summary.
func (s surface) api(t *testing.T) {
	type body struct {
		Content map[string]struct{ Schema *schema }
	}
	var document struct {
		Paths map[string]map[string]struct {
			Parameters  []struct{ Name string }
			RequestBody body
			Responses   map[string]body
		}
		Components struct{ Schemas map[string]schema }
	}
	check.OK(t, json.Unmarshal(check.Must(os.ReadFile("../../docs/openapi.json")), &document))

	for route, methods := range document.Paths {
		for method, call := range methods {
			for _, answer := range call.Responses["200"].Content {
				request := call.RequestBody.Content["application/json"]
				s.add("route", method, route, request.Schema.String(), "->", answer.Schema.String())
			}
			for _, parameter := range call.Parameters {
				s.add("parameter", method, route, parameter.Name)
			}
		}
	}
	for name, each := range document.Components.Schemas {
		for field, value := range each.Properties {
			s.add("json", name, field, value.String())
		}
	}
	for field := range reflect.TypeFor[simulation.Summary]().Fields() {
		s.add("go simulation.Summary."+field.Name, field.Type.String(), strings.Split(field.Tag.Get("json"), ",")[0])
	}
}

// typesOf returns the types in a list of parameters or results, without their names, as in "(int, error)".
func typesOf(fields *ast.FieldList) string {
	var all []string
	for _, field := range cmp.Or(fields, new(ast.FieldList)).List {
		all = append(all, slices.Repeat([]string{types.ExprString(field.Type)}, max(len(field.Names), 1))...)
	}
	return "(" + strings.Join(all, ", ") + ")"
}

// declarations adds a Go file's exported functions, methods, constants, variables, types and fields.
func (s surface) declarations(file *ast.File) {
	prefix := "go " + file.Name.Name + "."
	ast.FileExports(file)
	ast.Inspect(file, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.FuncDecl:
			receiver := strings.Trim(typesOf(n.Recv), "(*)")
			if receiver == "" || ast.IsExported(receiver) {
				name := strings.TrimPrefix(receiver+"."+n.Name.Name, ".")
				s.add(prefix+name, typesOf(n.Type.Params), typesOf(n.Type.Results))
			}
			return false
		case *ast.ValueSpec:
			for i, name := range n.Names {
				if i < len(n.Values) && n.Type != nil {
					s.add(prefix+name.Name, types.ExprString(n.Type), "=", types.ExprString(n.Values[i]))
				} else {
					s.add(prefix + name.Name)
				}
			}
		case *ast.TypeSpec:
			s.add(prefix + n.Name.Name)
			if structure, is := n.Type.(*ast.StructType); is {
				s.fields(prefix+n.Name.Name, structure)
			}
		}
		return true
	})
}

// fields adds the fields of a struct type.
func (s surface) fields(typeName string, structure *ast.StructType) {
	for _, field := range structure.Fields.List {
		if len(field.Names) == 0 {
			s.add(typeName+".(embedded)", types.ExprString(field.Type))
		}
		for _, name := range field.Names {
			s.add(typeName+"."+name.Name, types.ExprString(field.Type))
		}
	}
}

func TestNothingThatWasReleasedGoesAway(t *testing.T) {
	const list = "testdata/surface.list"
	now := surface{}
	now.commands(new(app).commands())
	now.api(t)
	for _, source := range check.Must(filepath.Glob("../../*/*.go")) {
		file := check.Must(parser.ParseFile(token.NewFileSet(), source, nil, 0))
		// No outside program can use package transfer, since its Options need values of internal types.
		if !strings.HasSuffix(source, "_test.go") && file.Name.Name != "main" && file.Name.Name != "transfer" {
			now.declarations(file)
		}
	}

	released := strings.FieldsFunc(string(check.Must(os.ReadFile(list))), func(r rune) bool { return r == '\n' })
	for _, line := range released {
		if !now[line] {
			t.Errorf("this has gone or changed: %s", line)
		}
	}

	if *update && !t.Failed() {
		check.OK(t, os.WriteFile(list, []byte(strings.Join(slices.Sorted(maps.Keys(now)), "\n")+"\n"), 0o666))
	} else if len(now) > len(released) {
		t.Error("there is more to support for good; if that is meant, run `go test ./cmd/ferry -run GoesAway -update`")
	}
}
