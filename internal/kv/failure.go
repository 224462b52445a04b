package kv

// A Stopper is a store that stops permanently when it finds that it is damaged, or cannot write.
type Stopper interface {
	// Stopped returns a channel that is closed when the store has stopped.
	Stopped() <-chan struct{}
	// Err returns why the store has stopped, or nil.
	Err() error
}

// Stopped returns a channel that is closed when the database can no longer be used, and must be opened again.
func (db *DB) Stopped() <-chan struct{} {
	if stopper, can := db.store.(Stopper); can {
		return stopper.Stopped()
	}
	return nil
}

// Err returns why the database has stopped, or nil.
func (db *DB) Err() error {
	if stopper, can := db.store.(Stopper); can {
		return stopper.Err()
	}
	return nil
}
