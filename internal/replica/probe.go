package replica

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io/fs"
	"path"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica/pool"
)

// A probe tells whether two paths, perhaps on two machines, lead to the same folder. It is an empty file with a name
// that was never used before, so no cache can claim that the file is absent. A site that finds another site's probe
// beside its own file knows that the two sites share that folder.

// A Token is the random part of the name of a probe, or of a folder of hidden files.
type Token [16]byte

func newToken() (t Token) {
	_, _ = rand.Read(t[:]) // This call never fails.
	return t
}

func (t Token) String() string { return hex.EncodeToString(t[:]) }

// probePath returns the path of a probe in a folder. The probe lies in a subfolder with a reserved name, so publishing
// skips it.
func probePath(dir string, token Token) string {
	return path.Join(dir, manifest.Reserved+"-probe-"+token.String(), "probe")
}

// A subfolder is one directory in which a site has files of a dataset.
type subfolder struct {
	// Folder is the files' [Place.Folder], and Dir is the directory's path below that folder.
	Folder string `cbor:"1,keyasint,omitempty"`
	Dir    string `cbor:"2,keyasint"`
}

func subfolderOf(place Place, filePath string) subfolder {
	return subfolder{Folder: place.Folder, Dir: path.Dir(filePath)}
}

// probeRows has a row, by token, for each probe that may be on the disk. After a crash, [Store.Recover] uses the rows
// to remove the probes.
var probeRows = kv.Table[probeRow]("probe")

type probeRow struct {
	Dataset    catalog.Name `cbor:"1,keyasint"`
	Token      Token        `cbor:"2,keyasint"`
	Subfolders []subfolder  `cbor:"3,keyasint"`
}

// A Probe is a set of probe files with one token, which are planted beside some of this site's files. The caller must
// call Remove.
//
// Its results name files by number. The files of the probed parts are numbered from zero, in order.
type Probe struct {
	Token Token
	// Unplanted has the files beside which the probe could not be written.
	Unplanted ranges.Set

	store *Store
	name  catalog.Name
	// files has the numbers of the files in each folder that gets the probe.
	files map[subfolder]ranges.Set
}

// PlantProbe plants a probe beside this site's copies of some parts of a dataset. If no parts are given, it plants the
// probe at the top of each folder in which the site has files of the dataset, and the file number zero stands for all
// the copies.
func (s *Store) PlantProbe(name catalog.Name, parts []catalogdb.Part) (*Probe, error) {
	var files map[subfolder]ranges.Set
	var err error
	if len(parts) == 0 {
		files, err = s.topFolders(name)
	} else {
		files, err = s.subfoldersOfParts(name, parts)
	}
	if err != nil {
		return nil, err
	}
	return s.plant(name, files)
}

// subfoldersOfParts groups the numbers of the files in some parts by the directory in which this site has its copies.
func (s *Store) subfoldersOfParts(name catalog.Name, parts []catalogdb.Part) (map[subfolder]ranges.Set, error) {
	files := map[subfolder]ranges.Set{}
	number := int64(0)
	for _, part := range parts {
		listed, err := s.ListFiles(name, part)
		if err != nil {
			return nil, err
		}
		for _, file := range listed {
			if file.Copy != nil {
				at := subfolderOf(file.Copy.Place, file.Path)
				files[at] = files[at].Append(ranges.One(number))
			}
			number++
		}
	}
	return files, nil
}

// topFolders returns each folder in which this site has files of a dataset, with the file number zero.
func (s *Store) topFolders(name catalog.Name) (map[subfolder]ranges.Set, error) {
	folders, err := s.foldersInPlace(name)
	if err != nil {
		return nil, err
	}
	if s.replica(name).HasFolder(".") {
		folders = append(folders, "")
	}

	files := map[subfolder]ranges.Set{}
	for _, folder := range folders {
		files[subfolder{Folder: folder, Dir: "."}] = ranges.Of(ranges.One(0))
	}
	return files, nil
}

// plant records a new probe in the database, and then creates its file in each of the given directories.
func (s *Store) plant(name catalog.Name, files map[subfolder]ranges.Set) (*Probe, error) {
	p := &Probe{Token: newToken(), store: s, name: name, files: files}
	s.unfinished.begin(p.Token)

	if err := probeRows.Save(s.db, p.Token.String(), p.row()); err != nil {
		s.unfinished.end(p.Token)
		return nil, err
	}

	var unplanted []ranges.Set
	for at, numbers := range files {
		place := s.filesIn(name, at.Folder)
		planted := place.HasFolder(at.Dir) && place.CreateEmpty(probePath(at.Dir, p.Token)) == nil
		if !planted {
			unplanted = append(unplanted, numbers)
		}
		place.Close()
	}
	p.Unplanted = ranges.UnionOf(unplanted)
	return p, nil
}

func (p *Probe) row() probeRow {
	row := probeRow{Dataset: p.name, Token: p.Token}
	for at := range p.files {
		row.Subfolders = append(row.Subfolders, at)
	}
	return row
}

// A Sighting is the result of looking for another probe beside some files.
type Sighting struct {
	// Seen has the files beside which the other probe was found. Unsure has the files whose folder could not be
	// searched.
	Seen   ranges.Set `cbor:"1,keyasint,omitempty"`
	Unsure ranges.Set `cbor:"2,keyasint,omitempty"`
}

// LookFor looks for another probe beside this probe's files.
func (p *Probe) LookFor(other Token) Sighting {
	var seen, unsure []ranges.Set
	for at, numbers := range p.files {
		place := p.store.filesIn(p.name, at.Folder)
		file, err := place.Open(probePath(at.Dir, other), pool.AnyStamp)
		place.Close()

		switch {
		case err == nil:
			_ = file.Close()
			seen = append(seen, numbers)
		case errors.Is(err, fs.ErrPermission) && place.HasFolder(at.Dir): // The probe is there, and is another user's.
			seen = append(seen, numbers)
		case !isAbsent(err):
			unsure = append(unsure, numbers)
		}
	}
	return Sighting{Seen: ranges.UnionOf(seen), Unsure: ranges.UnionOf(unsure)}
}

// Remove deletes the probe's files. If that fails, [Store.Recover] tries again.
func (p *Probe) Remove() {
	defer p.store.unfinished.end(p.Token)

	if err := p.store.removeProbe(p.row()); err != nil {
		p.store.site.NeedsRecovery()
	}
}

func (s *Store) removeProbe(row probeRow) error {
	pathsByFolder := map[string][]string{}
	for _, at := range row.Subfolders {
		probe := probePath(at.Dir, row.Token)
		pathsByFolder[at.Folder] = append(pathsByFolder[at.Folder], probe, path.Dir(probe))
	}
	for folder, paths := range pathsByFolder {
		err := s.filesIn(row.Dataset, folder).Remove(paths...)
		// A folder that cannot even be read has had no probe planted.
		if err != nil && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}

	return s.db.Update(func(tx *kv.Tx) error {
		probeRows.Delete(tx, row.Token.String())
		return nil
	})
}

// A ProbeResult is one side's result when two sides have each planted a probe and looked for the other's.
type ProbeResult struct {
	// Unplanted is the [Probe.Unplanted] of this side's probe. Sighting is what this side saw of the other side's
	// probe.
	Unplanted ranges.Set
	Sighting  Sighting
}

// Overlap returns the files that two sides have in the same folder, and the files about which their probes tell
// nothing. All other files are in different folders: one side planted its probe beside the file, and the other side
// looked and did not find it.
func Overlap(a, b ProbeResult) (same, unknown ranges.Set) {
	same = a.Sighting.Seen.Union(b.Sighting.Seen)
	failedFromA := a.Unplanted.Union(b.Sighting.Unsure)
	failedFromB := b.Unplanted.Union(a.Sighting.Unsure)
	return same, failedFromA.Intersect(failedFromB).Subtract(same)
}
