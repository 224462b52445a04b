// Package check holds the few assertions and fixtures that ferry's tests share. Every assertion stops the test when it
// fails.
package check

import (
	"flag"
	"iter"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// T is the part of a test that assertions need. Both *testing.T and *rapid.T implement it.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// OK stops the test on an error.
func OK(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

// Must returns v, and panics if err is not nil. Use it for setup steps that are not the subject of the test.
func Must[V any](v V, err error) V {
	if err != nil {
		panic(err)
	}
	return v
}

// Equal stops the test unless got is deeply equal to want.
func Equal[V any](t T, got, want V) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// That stops the test unless the condition holds.
func That(t T, holds bool, format string, args ...any) {
	t.Helper()
	if !holds {
		t.Fatalf(format, args...)
	}
}

// Fails stops the test unless err is an error whose message has all the given words.
func Fails(t T, err error, words ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("got no error, want one with %q", words)
		return
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("got error %v, want one with %q", err, words)
		}
	}
}

// All collects the values of a sequence, and stops the test if the sequence yields an error.
func All[V any](t T, seq iter.Seq2[V, error]) (all []V) {
	t.Helper()
	for v, err := range seq {
		OK(t, err)
		all = append(all, v)
	}
	return all
}

// Bytes returns incompressible bytes that depend only on the seed.
func Bytes(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

// Property runs a property test. It uses the same cases in every run, unless the flag -rapid.seed chooses others.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		OK(t, seed.Value.Set("1"))
	}
	rapid.Check(t, property)
}

// PublicData returns a path in the folder of public files that $FERRY_TEST_DATA names, and skips
// the test if that variable is not set.
func PublicData(t *testing.T, name string) string {
	t.Helper()
	dir := os.Getenv("FERRY_TEST_DATA")
	if dir == "" {
		t.Skip("FERRY_TEST_DATA is not set")
	}
	return filepath.Join(dir, name)
}

// Tool runs an external program and returns its output. It skips the test if the program is not installed.
func Tool(t *testing.T, name string, args ...string) string {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil {
		t.Skip(err)
	}

	command := exec.CommandContext(t.Context(), name, args...)
	command.Stderr = t.Output()
	// A minimal environment keeps the user's settings, such as a proxy, away from the program.
	command.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir()}
	out, err := command.Output()
	That(t, err == nil, "%s %q: %v\n%s", name, args, err, out)
	return string(out)
}
