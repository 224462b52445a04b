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

// ranks are the rooms. Imports point down, and never sideways.
var ranks = map[string]int{
	"bench": 10, "cmd": 9, "simulation": 8, "node": 7, "policy": 6,
	"gossip": 5, "dht": 5, "transfer": 5, "internal/decide": 5,
	"internal/replica": 4, "internal/catalogdb": 3, "catalog": 2, "examples": 2, "internal": 1,
}

func roomOf(path string) string {
	elements := append(strings.Split(filepath.ToSlash(path), "/"), "")
	if room := elements[0] + "/" + elements[1]; ranks[room] > 0 {
		return room
	}
	return elements[0]
}

// walk calls visit for each import of each file that is not a test.
func walk(t *testing.T, visit func(file, room, imported string)) {
	t.Chdir("../..")
	check.OK(t, filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		room := roomOf(path)
		for _, spec := range check.Must(parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)).Imports {
			visit(path, room, strings.Trim(spec.Path.Value, `"`))
		}
		return nil
	}))
}

func TestImportsPointDown(t *testing.T) {
	crossings := 0
	walk(t, func(file, room, imported string) {
		inside, ours := strings.CutPrefix(imported, module)
		if target := roomOf(inside); ours && target != room {
			crossings++
			if ranks[target] >= ranks[room] {
				t.Errorf("%s imports %s", file, imported)
			}
		}
	})
	check.That(t, crossings > 50, "only %d imports were looked at", crossings)
}

func TestNodesTouchFilesAndProcessesOnlyThroughTheSeams(t *testing.T) {
	walk(t, func(file, room, imported string) {
		inNode := ranks[room] >= ranks["catalog"] && ranks[room] <= ranks["node"]
		if inNode && imported == "os/exec" || room == "internal/decide" && slices.Contains([]string{"os", "io", "net", "time", "context"}, imported) {
			t.Errorf("%s imports %s", file, imported)
		}
	})
}

func TestTheRootHoldsOnlyItsRooms(t *testing.T) {
	for _, entry := range check.Must(os.ReadDir("../..")) {
		name := entry.Name()
		if entry.IsDir() && name[0] != '.' && ranks[name] == 0 && !slices.Contains([]string{"docs", "bench", "packaging"}, name) {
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
