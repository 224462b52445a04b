package layout_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

const module = "github.com/ferrymesh/ferry/"

// ranks orders the layers of the code. A package may import only from its own layer, or from a layer of lower rank.
var ranks = map[string]int{
	"bench": 10, "cmd": 9, "simulation": 8, "node": 7, "policy": 6,
	"gossip": 5, "dht": 5, "transfer": 5, "internal/decide": 5,
	"internal/replica": 4, "internal/catalogdb": 3, "catalog": 2, "examples": 2, "internal": 1,
}

func layerOf(path string) string {
	elements := append(strings.Split(filepath.ToSlash(path), "/"), "")
	if layer := elements[0] + "/" + elements[1]; ranks[layer] > 0 {
		return layer
	}
	return elements[0]
}

// walk calls visit for each import of each file that is not a test.
func walk(t *testing.T, visit func(file, layer, imported string)) {
	t.Chdir("../..")
	check.OK(t, filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		layer := layerOf(path)
		for _, spec := range check.Must(parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)).Imports {
			visit(path, layer, strings.Trim(spec.Path.Value, `"`))
		}
		return nil
	}))
}

func TestImportsPointDown(t *testing.T) {
	crossings := 0
	walk(t, func(file, layer, imported string) {
		inside, ours := strings.CutPrefix(imported, module)
		if target := layerOf(inside); ours && target != layer {
			crossings++
			if ranks[target] >= ranks[layer] {
				t.Errorf("%s imports %s", file, imported)
			}
		}
	})
	check.That(t, crossings > 50, "only %d imports were looked at", crossings)
}

func TestNodesTouchFilesAndProcessesOnlyThroughTheSeams(t *testing.T) {
	walk(t, func(file, layer, imported string) {
		inNode := ranks[layer] >= ranks["catalog"] && ranks[layer] <= ranks["node"]
		isPure := layer == "internal/decide"
		isImpure := slices.Contains([]string{"os", "io", "net", "time", "context"}, imported)
		if inNode && imported == "os/exec" || isPure && isImpure {
			t.Errorf("%s imports %s", file, imported)
		}
	})
}

func TestTheRootHoldsOnlyItsLayers(t *testing.T) {
	for _, entry := range check.Must(os.ReadDir("../..")) {
		name := entry.Name()
		isKnown := ranks[name] > 0 || name == "docs" || name == "packaging"
		if entry.IsDir() && name[0] != '.' && !isKnown {
			t.Errorf("the root has a folder %s", name)
		}
	}
}

func TestOnlyTheDeletionServiceErasesCopies(t *testing.T) {
	erases := regexp.MustCompile(`(?i)copies\.(Hide|EraseAsides|Forget|ForgetAsides)\(`)
	callers := map[string]bool{}
	walk(t, func(file, _, imported string) {
		if imported == module+"internal/replica" && erases.Match(check.Must(os.ReadFile(file))) {
			callers[filepath.ToSlash(filepath.Dir(file))] = true
		}
	})
	check.Equal(t, callers, map[string]bool{"node/internal/deletion": true})
}
