package disk

// Traits implements [Inspectable]. Windows has no executable bit, and its stamps have no inode number.
func (*osDir) Traits() Traits { return Traits{Modes: ModesAbsent} }
