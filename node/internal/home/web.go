package home

import (
	"fmt"
	"path/filepath"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/node/internal/identity"
)

// maxReadAny is the most bytes that [Home.ReadAny] reads from one file or folder.
const maxReadAny = 64 << 20

// Web is the [http] table of ferry.toml. It configures the port for the gateway, the dashboard, the API and metrics.
type Web struct {
	Listen string `toml:"listen"`
	// URL is where clients reach the port, if that differs from the address that the port listens on.
	URL string `toml:"url"`
	// Cert and Key are the PEM files for TLS.
	Cert string `toml:"cert"`
	Key  string `toml:"key"`
	// Plain allows HTTP without TLS on an address that other machines can reach.
	Plain bool `toml:"plain"`
	// Hosts are additional host names that a port without TLS accepts in requests.
	Hosts []string `toml:"hosts"`
	identity.Config
}

func (w *Web) check() error {
	if err := trust.CheckGateway(w.URL); err != nil {
		return fmt.Errorf("url: %w", err)
	}
	return nil
}

// resolvePaths makes the paths of the files that the table names absolute.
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

// ReadAny reads a file that the settings name, which may lie outside the home. If path is a folder, ReadAny returns the
// contents of the folder's files, each followed by a newline.
func (h *Home) ReadAny(path string) ([]byte, error) {
	dir, err := h.disk.Open(path)
	if err != nil {
		return h.readFileAt(path)
	}
	defer dir.Close()

	var all []byte
	for entry, err := range dir.List() {
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
		}

		// An unreadable entry is skipped, because a folder of certificates often holds other things too.
		data, _ := h.readLinked(filepath.Join(path, entry.Name))
		all = append(all, data...)
		all = append(all, '\n')
		if len(all) > maxReadAny {
			return nil, fmt.Errorf("%s is over the limit of 64 MiB", path)
		}
	}
	return all, nil
}

// readFileAt is like readLinked, but its error names the path.
func (h *Home) readFileAt(path string) ([]byte, error) {
	data, err := h.readLinked(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, disk.Cause(err))
	}
	return data, nil
}

// readLinked reads a file, following symbolic links. Tools often renew a certificate by pointing a link at a new file.
func (h *Home) readLinked(path string) ([]byte, error) {
	target, err := h.disk.Resolve(path)
	if err != nil {
		return nil, err
	}
	dir, err := h.disk.Open(filepath.Dir(target))
	if err != nil {
		return nil, err
	}
	defer dir.Close()

	return disk.ReadFile(dir, filepath.Base(target), maxReadAny)
}
