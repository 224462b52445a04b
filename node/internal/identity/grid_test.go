package identity

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

func FuzzGridMapfiles(f *testing.F) {
	f.Add([]byte("# people\n\"/O=Grid/CN=Jos\\xC3\\xA9 \\\"J\\\"\" jose, .cms # why\r\n/CN=b b"))
	f.Fuzz(func(t *testing.T, data []byte) {
		accounts, err := readGridmap(data)
		for subject, names := range accounts {
			check.That(t, err != nil || subject != "" && len(names) > 0, "it admits %q as %q", subject, names)
		}
	})
}
