// Package home reads and writes the folder that makes a machine a member: its key, its
// membership, its settings and its database.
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

const (
	keyFile, membershipFile, configFile = "key.pem", "membership", "ferry.toml"
	lockFile, databaseDir               = "lock", "db"

	membershipVersion = 1
	maxFileSize       = 1 << 20
)

// A Home is an open home, which no other process has.
type Home struct {
	Path string

	disk disk.Disk
	dir  disk.Dir
	lock io.Closer

	// These are set when the database is opened, if it has replaced another.
	recovery *Recovery
	replaced time.Time
}

// Membership is what a node needs to find its mesh again even without its database.
type Membership struct {
	Version int     `cbor:"1,keyasint"`
	Mesh    peer.ID `cbor:"2,keyasint"`
	// Records are its chain of certificates, and the card of the site that admitted it.
	Records [][]byte `cbor:"3,keyasint"`
}

// Open opens the home of a member. It fails with [disk.ErrLocked] if another process has it.
func Open(d disk.Disk, path string) (*Home, error) {
	dir, err := d.Open(path)
	if err == nil {
		if _, err = dir.Lstat(membershipFile); err != nil {
			_ = dir.Close()
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errkind.NotFound("%s is not the home of a member; run `ferry init` or `ferry join` first, or name one with --home", path)
	}
	return lock(d, path, dir, err)
}

// Create opens a home that belongs to no mesh yet, creating it if need be.
func Create(d disk.Disk, path string) (*Home, error) {
	dir, err := d.Make(path, 0o700)
	if err == nil {
		if _, statErr := dir.Lstat(membershipFile); statErr == nil {
			_ = dir.Close()
			return nil, fmt.Errorf("%s already belongs to a mesh; name another folder with --home", path)
		}
	}
	return lock(d, path, dir, err)
}

func lock(d disk.Disk, path string, dir disk.Dir, err error) (*Home, error) {
	h := &Home{Path: path, disk: d, dir: dir}
	if err == nil {
		if h.lock, err = dir.Lock(lockFile); err != nil {
			_ = dir.Close()
		}
	}
	if errors.Is(err, disk.ErrNoLocks) {
		return nil, fmt.Errorf("the home %s: %w, so two processes could ruin its database; "+
			"name a folder on another disk with --home", path, err)
	}
	if err != nil {
		return nil, fmt.Errorf("the home %s: %w", path, disk.Cause(err))
	}
	return h, nil
}

// Close lets other processes have the home.
func (h *Home) Close() error { return errors.Join(h.lock.Close(), h.dir.Close()) }

func (h *Home) read(name string) ([]byte, error) {
	data, err := disk.ReadFile(h.dir, name, maxFileSize)
	return data, h.fileError(name, err)
}

func (h *Home) write(name string, data []byte) error {
	return h.fileError(name, disk.WriteFile(h.dir, name, data, 0o600))
}

func (h *Home) fileError(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", filepath.Join(h.Path, name), disk.Cause(err))
}

// Key returns the node's key.
func (h *Home) Key() (crypto.PrivKey, error) {
	if info, err := h.dir.Lstat(keyFile); err == nil && info.Mode.Perm()&0o077 != 0 && runtime.GOOS != "windows" { // whose modes say nothing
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

// MakeKey returns the node's key, and creates it if there is none. An attempt to join that is cut
// short can therefore be repeated with the same invite.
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
	if err := h.write(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})); err != nil {
		return nil, err
	}
	return h.Key()
}

// Membership returns what SaveMembership stored.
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

// SaveMembership is the last step in making a home.
func (h *Home) SaveMembership(m Membership) error {
	// An empty mirror tells a home that has no database yet from one that has lost it.
	if err := h.write(mirrorFile, nil); err != nil {
		return err
	}

	m.Version = membershipVersion
	return h.write(membershipFile, wire.Encode(m))
}
