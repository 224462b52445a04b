package tape

import (
	"context"
	"errors"
	"fmt"
	"hash/adler32"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/text"
)

// Two sites that use one tape library hold one copy between them. If their admins have not given the archives IDs, the
// sites use markers to find out: each site stores a tiny file of its own, and asks its archive for the other site's
// file.

// A site's marker is archived as the file markerName of the dataset "markerScope:ID of the site".
const (
	markerScope = "ferry-marker"
	markerName  = "marker"
)

var errNoArchive = errors.New("this site has no archive")

// ID returns the name that ferry.toml gives to the library behind the commands, or "" if it gives none.
func (a *Archive) ID() string { return a.config.ID }

// markerOf returns the contents of a site's marker, and the request that names it. Sites of different releases look
// for each other's markers, so neither may ever change.
func markerOf(site peer.ID) ([]byte, request) {
	data := []byte("The ferry site " + site.String() + " keeps files in this archive.\n")
	entry := manifest.Entry{
		Path:    markerName,
		Size:    int64(len(data)),
		Hash:    chunk.Sum(data),
		Adler32: adler32.Checksum(data),
	}
	return data, requestFor(catalog.Name(markerScope+":"+site.String()), &entry)
}

// Mark makes sure that this site's marker is in the archive. It returns false while the marker is pending.
func (a *Archive) Mark(ctx context.Context) (stored bool, err error) {
	if err := a.markerLock.acquire(ctx); err != nil {
		return false, err
	}
	defer a.markerLock.release()

	r, err := a.markerStatus(ctx, a.Self)
	if err != nil {
		return false, err
	}
	if r.State == missing {
		if err := a.storeMarker(ctx); err != nil {
			return false, fmt.Errorf("store this site's marker in the archive: %w", err)
		}
		r, err = a.markerStatus(ctx, a.Self)
		if err != nil {
			return false, err
		}
	}

	if r.State == pending { // The archive may not have read the marker yet, so the file must stay on disk.
		return false, nil
	}
	a.emptyFolder(a.markerPath())
	if r.State == missing {
		return false, errors.New("the archive took this site's marker, and then said that it is missing or differs")
	}
	return true, nil
}

// SeesMark reports whether this site's archive knows another site's marker. An answer of false shows that the
// two archives are apart only if [Archive.Mark] had returned true at the other site.
func (a *Archive) SeesMark(ctx context.Context, other peer.ID) (bool, error) {
	r, err := a.markerStatus(ctx, other)
	if err != nil {
		return false, err
	}
	return r.State != missing || r.differs, nil
}

func (a *Archive) markerStatus(ctx context.Context, site peer.ID) (report, error) {
	if !a.Exists() {
		return report{}, errNoArchive
	}

	_, marker := markerOf(site)
	reports, err := a.status(ctx, []request{marker})
	if err != nil {
		return report{}, err
	}
	return reports[0], nil
}

func (a *Archive) storeMarker(ctx context.Context) error {
	dir, err := a.makeFolder(a.markerPath())
	if err != nil {
		return err
	}
	defer dir.Close()

	data, marker := markerOf(a.Self)
	if err := disk.WriteFile(dir, markerName, data, 0o644); err != nil {
		return err
	}

	marker.Location = text.Path(filepath.Join(a.markerPath(), markerName))
	_, err = a.run(ctx, a.config.Archive, []request{marker})
	return err
}

func (a *Archive) markerPath() string { return a.path + "-marker" }
