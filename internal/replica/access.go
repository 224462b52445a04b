package replica

import "github.com/ferrymesh/ferry/catalog"

// isRestricted reports whether only some members may read a dataset.
func (s *Store) isRestricted(name catalog.Name) (bool, error) {
	if s.restricted == nil {
		return false, nil
	}
	return s.restricted(name)
}

// Protect closes a restricted dataset's replica to other local users. It is needed because the files may have been
// written before the dataset was restricted. Files in place belong to the user, and keep their permissions.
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

// warnOnce logs a warning about a feature that the pool's storage lacks, unless the same warning has been logged.
func (s *Store) warnOnce(name catalog.Name, warning string) {
	_, logged := s.warned.LoadOrStore(warning, true)
	if !logged {
		s.log.Warn(s.ReplicaLocation(name) + ": " + warning)
	}
}
