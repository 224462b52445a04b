package layout_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/ferrymesh/ferry/internal/check"
)

// hidesStatement reports whether a node is an if or a switch that starts with a statement which it does not test.
func hidesStatement(node ast.Node) bool {
	var statement ast.Stmt
	var conditions []ast.Expr
	switch node := node.(type) {
	case *ast.IfStmt:
		statement = node.Init
		conditions = append(conditions, node.Cond)
	case *ast.SwitchStmt:
		statement = node.Init
		if node.Tag != nil {
			conditions = append(conditions, node.Tag)
		}
		for _, clause := range node.Body.List {
			conditions = append(conditions, clause.(*ast.CaseClause).List...)
		}
	}
	if statement == nil {
		return false
	}

	assignment, isAssignment := statement.(*ast.AssignStmt)
	if !isAssignment {
		return true
	}
	return !slices.ContainsFunc(assignment.Lhs, func(assigned ast.Expr) bool {
		name, isName := assigned.(*ast.Ident)
		return isName && mentions(conditions, name.Name)
	})
}

func mentions(expressions []ast.Expr, name string) bool {
	for _, expression := range expressions {
		for node := range ast.Preorder(expression) {
			if used, isName := node.(*ast.Ident); isName && used.Name == name {
				return true
			}
		}
	}
	return false
}

func TestAHiddenStatementIsRecognised(t *testing.T) {
	for source, hides := range map[string]bool{
		"if err := f(); err != nil {}":     false,
		"if ready {}":                      false,
		"switch n := f(); { case n > 0: }": false,
		"if f(); ready {}":                 true,
		"if n++; n > 0 {}":                 true,
		"if n := f(); ready {}":            true,
		"switch n := f(); { case ready: }": true,
	} {
		function := check.Must(parser.ParseExpr("func() {" + source + "}")).(*ast.FuncLit)
		check.That(t, hidesStatement(function.Body.List[0]) == hides, "%s is judged wrongly", source)
	}
}

func TestNoStatementHidesInACondition(t *testing.T) {
	files := token.NewFileSet()
	check.OK(t, filepath.WalkDir("../..", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") {
			return err
		}
		for node := range ast.Preorder(check.Must(parser.ParseFile(files, path, nil, parser.SkipObjectResolution))) {
			if hidesStatement(node) {
				t.Errorf("%s: put the statement on a line of its own", files.Position(node.Pos()))
			}
		}
		return nil
	}))
}

// cmp.Or over errors looks as if it stopped at the first error, but all its arguments have run before it is called.
func TestNoErrorIsChosenWithCmpOr(t *testing.T) {
	check.Long(t)
	config := &packages.Config{Mode: packages.LoadSyntax, Tests: true, Dir: "../.."}
	errorType := types.Universe.Lookup("error").Type()

	calls := 0
	for _, p := range check.Must(packages.Load(config, "./...")) {
		for expression, typed := range p.TypesInfo.Types {
			call, isCall := expression.(*ast.CallExpr)
			if !isCall || types.ExprString(call.Fun) != "cmp.Or" {
				continue
			}
			calls++
			if types.Identical(typed.Type, errorType) {
				t.Errorf("%s: check each error in turn, or use errors.Join", p.Fset.Position(call.Pos()))
			}
		}
	}
	check.That(t, calls > 0, "no call of cmp.Or was looked at")
}
