package disk

// MountID implements [Mounted]. The mount is not known on Windows.
func (*osDir) MountID() (id uint64, known bool) { return 0, false }
