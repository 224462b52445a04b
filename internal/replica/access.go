package replica

import "github.com/ferrymesh/ferry/catalog"

// isRestricted reports whether only some members may read a dataset.
func (s *Store) isRestricted(name catalog.Name) (bool, error) {
	if s.restricted == nil {
		return false, nil
	}
	return s.restricted(name)
}

// Protect closes a restricted dataset's replica to other local users. The files may have been written while the
// dataset was still for everyone. Files that lie in place are their owner's, and stay as they are.
func (s *Store) Protect(name catalog.Name) error {
	usage, err := s.Usage(name)
	if err != nil || usage.Total() == 0 {
		return err
	}
	restricted, err := s.isRestricted(name)
	if err != nil || !restricted {
		return err
	}
	return s.replica(name).Restrict()
}

// warnOnce logs what the pool's storage lacks, but only the first time.
func (s *Store) warnOnce(name catalog.Name, warning string) {
	if _, logged := s.warned.LoadOrStore(warning, true); !logged {
		s.log.Warn(s.ReplicaLocation(name) + ": " + warning)
	}
}
