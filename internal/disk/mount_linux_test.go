package disk

import "testing"

func TestMountIDsTellMountsApart(t *testing.T) {
	open := func(path string) *osDir {
		dir, err := OS{}.Open(path)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = dir.Close() })
		return dir.(*osDir)
	}
	first := open(t.TempDir())

	id, known := first.MountID()
	if !known {
		t.Fatal("the mount of a temporary folder is not known")
	}
	if other, _ := open(t.TempDir()).MountID(); other != id {
		t.Errorf("two temporary folders are on mounts %d and %d", id, other)
	}
	if proc, _ := open("/proc").MountID(); proc == id {
		t.Errorf("/proc and a temporary folder are both on mount %d", id)
	}
	if fallback, _ := mountIDFromProc(int(first.self.Fd())); fallback != id {
		t.Errorf("/proc gives mount %d, want %d", fallback, id)
	}
}
