// Package home reads and writes a member's home: the folder that holds its private key, its [Membership], its settings
// ([Config], in ferry.toml) and its database.
//
// [Create] makes a home and [Open] opens an existing home. Both lock the folder, so only one process uses a [Home] at a
// time.
//
// The package also protects the database. Most rows can be had again from other sites or from the storage root. The
// rows that cannot, such as jobs and subscriptions, are also written to a second file, the mirror (mirror.go). When
// [Home.Database] finds the database damaged or missing, it fills a new database from the mirror (recovery.go) and from
// whatever is still readable in the old database (salvage.go). [Home.Backup] and [Home.Restore] copy a whole home.
package home

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"runtime"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/wire"
)

// These are the names of the files and folders in a home.
const (
	keyFile        = "key.pem"
	membershipFile = "membership"
	configFile     = "ferry.toml"
	lockFile       = "lock"
	databaseDir    = "db"
)

const (
	// membershipVersion is the format of the membership file that this release writes.
	membershipVersion = 1
	// maxFileSize is the largest key, membership or settings file that is read, in bytes.
	maxFileSize = 1 << 20
)

// A Home is an open home folder. It is locked against other processes until it is closed.
type Home struct {
	Path string

	disk disk.Disk
	dir  disk.Dir
	lock io.Closer

	// recovery describes the latest replacement of the database, and replaced is its time. [Home.Database] sets both,
	// unless the database has never been replaced.
	recovery *Recovery
	replaced time.Time
}

// Membership is what a node needs to find its mesh again even without its database.
type Membership struct {
	Version int     `cbor:"1,keyasint"`
	Mesh    peer.ID `cbor:"2,keyasint"`
	// Records are the member's chain of certificates, and the peer record of the site that admitted the member.
	Records [][]byte `cbor:"3,keyasint"`
}

// Open opens the home of a member. It fails with [disk.ErrLocked] if another process has the home open.
func Open(d disk.Disk, path string) (*Home, error) {
	dir, err := openIfMember(d, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errkind.NotFound("%s is not the home of a member; "+
			"run `ferry init` or `ferry join` first, or name one with --home", path)
	}
	if err != nil {
		return nil, homeError(path, err)
	}
	return lock(d, path, dir)
}

// openIfMember opens a folder. It fails with [fs.ErrNotExist] if the folder has no membership file.
func openIfMember(d disk.Disk, path string) (disk.Dir, error) {
	dir, err := d.Open(path)
	if err != nil {
		return nil, err
	}
	if _, err := dir.Lstat(membershipFile); err != nil {
		_ = dir.Close()
		return nil, err
	}
	return dir, nil
}

// Create opens a home that belongs to no mesh yet. It creates the folder if the folder does not exist.
func Create(d disk.Disk, path string) (*Home, error) {
	dir, err := d.Make(path, 0o700)
	if err != nil {
		return nil, homeError(path, err)
	}
	if _, err := dir.Lstat(membershipFile); err == nil {
		_ = dir.Close()
		return nil, fmt.Errorf("%s already belongs to a mesh; name another folder with --home", path)
	}
	return lock(d, path, dir)
}

// lock locks an open folder against other processes, and returns it as a Home. It closes the folder if it fails.
func lock(d disk.Disk, path string, dir disk.Dir) (*Home, error) {
	held, err := dir.Lock(lockFile)
	if err != nil {
		_ = dir.Close()
		return nil, homeError(path, err)
	}
	return &Home{Path: path, disk: d, dir: dir, lock: held}, nil
}

// homeError explains why the home at path cannot be opened.
func homeError(path string, err error) error {
	if errors.Is(err, disk.ErrNoLocks) {
		return fmt.Errorf("the home %s: %w, so two processes could ruin its database; "+
			"name a folder on another disk with --home", path, err)
	}
	return fmt.Errorf("the home %s: %w", path, disk.Cause(err))
}

// Close unlocks the home, so that other processes can open it.
func (h *Home) Close() error { return errors.Join(h.lock.Close(), h.dir.Close()) }

func (h *Home) read(name string) ([]byte, error) {
	data, err := disk.ReadFile(h.dir, name, maxFileSize)
	return data, h.fileError(name, err)
}

func (h *Home) write(name string, data []byte) error {
	return h.fileError(name, disk.WriteFile(h.dir, name, data, 0o600))
}

// fileError prefixes err with the full path of one of the home's files. It returns nil if err is nil.
func (h *Home) fileError(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", filepath.Join(h.Path, name), disk.Cause(err))
}

// Key returns the member's private key. It refuses a key file that other users have access to.
func (h *Home) Key() (crypto.PrivKey, error) {
	info, err := h.dir.Lstat(keyFile)
	modesApply := runtime.GOOS != "windows" // On Windows, a file's mode does not say who can read the file.
	if err == nil && modesApply && info.Mode.Perm()&0o077 != 0 {
		return nil, h.fileError(keyFile, errors.New("others can read this key; run `chmod 600` on it"))
	}

	data, err := h.read(keyFile)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(data); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return crypto.UnmarshalEd25519PrivateKey(key)
		}
	}
	return nil, h.fileError(keyFile, errors.New("not an Ed25519 key in PEM form"))
}

// MakeKey returns the member's private key, and creates the key if there is none. Because an existing key is kept, an
// interrupted attempt to join can be repeated with the same invite.
func (h *Home) MakeKey() (crypto.PrivKey, error) {
	if key, err := h.Key(); !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}

	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}

	encoded := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	if err := h.write(keyFile, encoded); err != nil {
		return nil, err
	}
	return h.Key()
}

// Membership reads the membership that [Home.SaveMembership] stored.
func (h *Home) Membership() (Membership, error) {
	data, err := h.read(membershipFile)
	if err != nil {
		return Membership{}, err
	}
	m, err := wire.Decode[Membership](data)
	if m.Version > membershipVersion {
		err = errkind.Newer("the file", m.Version, membershipVersion)
	}
	return m, h.fileError(membershipFile, err)
}

// SaveMembership stores the membership. It must be the last step in making a home, because [Open] accepts any folder
// that has a membership.
func (h *Home) SaveMembership(m Membership) error {
	// An empty mirror shows that the home has no database yet, as opposed to having lost its database.
	if err := h.write(mirrorFile, nil); err != nil {
		return err
	}

	m.Version = membershipVersion
	return h.write(membershipFile, wire.Encode(m))
}
