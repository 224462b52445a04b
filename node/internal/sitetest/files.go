package sitetest

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/node"
)

// Files maps the relative paths of files to their contents.
type Files map[string]string

// TempDir returns a new temporary folder, by a path that has no links.
func TempDir(t *testing.T) string { return check.Must(filepath.EvalSymlinks(t.TempDir())) }

// NewFolder returns a new temporary folder that contains the given files.
func NewFolder(t *testing.T, files Files) string {
	t.Helper()
	folder := TempDir(t)
	Write(t, folder, files)
	return folder
}

// Write writes files below a folder.
func Write(t *testing.T, folder string, files Files) {
	t.Helper()
	for path, text := range files {
		location := filepath.Join(folder, path)
		check.OK(t, os.MkdirAll(filepath.Dir(location), 0o700))
		check.OK(t, os.WriteFile(location, []byte(text), 0o600))
	}
}

// Exists reports whether there is a file or a folder at a path.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// Rot changes the first byte of a file, and keeps the file's size and modification time, as a failing disk would.
func Rot(t *testing.T, path string) {
	t.Helper()
	modified := check.Must(os.Stat(path)).ModTime()
	data := check.Must(os.ReadFile(path))
	data[0] ^= 1

	check.OK(t, os.Chmod(path, 0o600))
	check.OK(t, os.WriteFile(path, data, 0o600))
	check.OK(t, os.Chtimes(path, modified, modified))
}

// PublishInPlace publishes files from a new folder outside the storage root, and returns that folder.
func (s *Site) PublishInPlace(name catalog.Name, files Files) (folder string) {
	s.t.Helper()
	folder = NewFolder(s.t, files)
	_, err := s.Publish(s.t.Context(), node.PublishOptions{Dataset: name, Paths: []node.Path{node.Path(folder)}})
	check.OK(s.t, err)
	return folder
}

// PublishCopy publishes files by copying them into the storage root, and returns the replica's folder.
func (s *Site) PublishCopy(name catalog.Name, files Files) (folder string) {
	s.t.Helper()
	source := node.Path(NewFolder(s.t, files))
	_, err := s.Publish(s.t.Context(), node.PublishOptions{Dataset: name, Paths: []node.Path{source}, Copy: true})
	check.OK(s.t, err)
	return s.ReplicaFolder(name)
}

// Fetch gives the site a whole replica of a dataset, and returns the replica's folder.
func (s *Site) Fetch(name catalog.Name) (folder string) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), timeout)
	defer cancel()

	job, err := s.Replicate(ctx, node.ReplicateOptions{Dataset: name})
	check.OK(s.t, err)
	job, err = s.WaitJob(ctx, job.ID, nil)
	check.OK(s.t, err)
	check.That(s.t, job.State == node.JobDone, "the job is %s: %s", job.State, job.Waiting)
	return s.ReplicaFolder(name)
}

// ReplicaFolder returns the folder in the storage root for a dataset's replica, whether or not that folder exists.
func (s *Site) ReplicaFolder(name catalog.Name) string {
	return posix.Root{Path: s.Root}.Folder(string(name))
}

// Paths returns the paths of a dataset's files, in order.
func (s *Site) Paths(name catalog.Name) (paths []string) {
	s.t.Helper()
	for _, file := range check.All(s.t, s.Files(s.t.Context(), node.FilesOptions{Dataset: name})) {
		paths = append(paths, string(file.Path))
	}
	return paths
}
