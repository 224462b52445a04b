package disk

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSpaceIsCountedInFragments(t *testing.T) {
	virtiofs := unix.Statfs_t{Bsize: 1 << 20, Frsize: 4096, Blocks: 50_000, Bavail: 25_000}
	if got, want := spaceOf(&virtiofs), (Space{Free: 25_000 * 4096, Total: 50_000 * 4096}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}

	withoutFragments := unix.Statfs_t{Bsize: 512, Blocks: 10, Bavail: 4}
	if got, want := spaceOf(&withoutFragments), (Space{Free: 2048, Total: 5120}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestSyncfsIsUsedOnlyWhereItReportsErrors(t *testing.T) {
	releases := map[string]bool{
		"3.10.0-1160.el7.x86_64": false, "4.18.0-553.el8_10": false, "5.7.19": false, "unknown": false,
		"5.8.0": true, "5.14.0-427.el9": true, "6.1": true, "10.0.1": true,
	}
	for release, want := range releases {
		if got := syncfsReportsErrors(release); got != want {
			t.Errorf("Linux %s: got %v, want %v", release, got, want)
		}
	}
}

func TestMountsWithoutModesAreRecognised(t *testing.T) {
	const table = `6 4 0:41 / /sshfs rw - fuse.sshfs me:/data rw,user_id=0
68 4 0:42 / /rclone rw - fuse.rclone remote: rw,user_id=0
69 4 7:0 / /exfat rw shared:1 - fuseblk /dev/loop0 rw,blksize=4096
70 4 0:43 / /smb rw - cifs //host/share rw,file_mode=0755,dir_mode=0755,nounix
71 4 0:44 / /acl rw - cifs //host/share rw,file_mode=0755,dir_mode=0755,nounix,modefromsid
`
	wanted := map[uint64]ModeSupport{
		6: ModesRelayed, 68: ModesAbsent, 69: ModesAbsent, 70: ModesAbsent, 71: ModesRelayed,
	}
	for id, want := range wanted {
		if got := modesInMountTable(table, id); got != want {
			t.Errorf("mount %d: got %v, want %v", id, got, want)
		}
	}
}

func TestAPinnedFolderFollowsNoLink(t *testing.T) {
	top, err := filepath.EvalSymlinks(t.TempDir())
	err = errors.Join(err,
		os.MkdirAll(top+"/real/sub", 0o700), os.WriteFile(top+"/real/sub/file", nil, 0o600),
		os.Symlink("real", top+"/link"), os.Symlink("sub", top+"/real/link"), os.Symlink("file", top+"/real/sub/link"))
	if err != nil {
		t.Fatal(err)
	}

	open := func(folder, sub, name string) error {
		dir, err := OpenPinned(OS{}, filepath.Join(top, folder))
		if err != nil {
			return err
		}
		defer dir.Close()

		below, err := dir.Sub(sub)
		if err != nil {
			return err
		}
		defer below.Close()

		_, err = ReadFile(below, name, 1)
		return err
	}

	for names, want := range map[[3]string]error{
		{"real", "sub", "file"}:     nil,
		{"real", ".", "sub/file"}:   nil,
		{"link", "sub", "file"}:     ErrLink,
		{"link/sub", ".", "file"}:   ErrLink,
		{"real", "link", "file"}:    ErrLink,
		{"real", ".", "link/file"}:  ErrLink,
		{"real", "sub", "link"}:     ErrLink,
		{"real", "sub", "missing"}:  os.ErrNotExist,
		{"real", "sub", "../other"}: os.ErrInvalid,
	} {
		if err := open(names[0], names[1], names[2]); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", names, err, want)
		}
	}
}
