package main

import "os"

// isPrivateFolder only checks that the folder exists, since each user of Windows has a temporary folder of their own.
func isPrivateFolder(folder, _ string) bool {
	info, err := os.Lstat(folder)
	return err == nil && info.IsDir()
}
