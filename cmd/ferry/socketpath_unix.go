//go:build unix

package main

import (
	"io/fs"
	"os"
	"syscall"
)

// isPrivateFolder reports whether a folder is closed to others, and belongs to this user or to the home's owner.
func isPrivateFolder(folder, home string) bool {
	info, err := os.Lstat(folder)
	if err != nil || !info.IsDir() || info.Mode().Perm()&0o077 != 0 {
		return false
	}
	if ownerOf(info) == os.Geteuid() {
		return true
	}

	homeInfo, err := os.Stat(home)
	return err == nil && ownerOf(info) == ownerOf(homeInfo)
}

func ownerOf(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }
