package home

import (
	"fmt"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// maxReadAny is the most bytes in a file or a folder that ferry.toml names.
const maxReadAny = 64 << 20

// Web is the [http] table of ferry.toml.
type Web struct {
	Listen string `toml:"listen"`
	// URL is where others find the port, if not at its address.
	URL   string `toml:"url"`
	Cert  string `toml:"cert"`
	Key   string `toml:"key"`
	Plain bool   `toml:"plain"`
	// Hosts are further names to which it answers without TLS.
	Hosts []string `toml:"hosts"`
	identity.Config
}

func (w *Web) check() error {
	if err := trust.CheckGateway(w.URL); err != nil {
		return fmt.Errorf("url: %w", err)
	}
	return nil
}

func (w *Web) resolvePaths(h *Home) {
	paths := []*string{&w.Cert, &w.Key, &w.ClientCA, &w.GridMapfile}
	for i := range w.Issuers {
		paths = append(paths, &w.Issuers[i].Keys)
	}
	for _, path := range paths {
		if *path != "" {
			*path = h.Absolute(*path)
		}
	}
}

// ReadAny returns a file from anywhere, or the files of a folder one after another.
func (h *Home) ReadAny(path string) (all []byte, err error) {
	dir, err := h.disk.Open(path)
	if err != nil {
		return h.readLinked(path)
	}
	defer dir.Close()
	for entry, err := range dir.List() {
		data, _ := h.readLinked(filepath.Join(path, entry.Name)) // a folder of certificates has much else
		all = append(append(all, data...), '\n')
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
		} else if len(all) > maxReadAny {
			return nil, fmt.Errorf("%s is over the limit of 64 MiB", path)
		}
	}
	return all, nil
}

// readLinked follows links, since that is how certificates are renewed.
func (h *Home) readLinked(path string) (data []byte, _ error) {
	var dir disk.Dir
	target, err := h.disk.Resolve(path)
	if err == nil {
		dir, err = h.disk.Open(filepath.Dir(target))
	}
	if err == nil {
		defer dir.Close()
		data, err = disk.ReadFile(dir, filepath.Base(target), maxReadAny)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	return data, nil
}
