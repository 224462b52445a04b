package simtape

import "github.com/ferrymesh/ferry/simulation/internal/simdisk"

// Copies returns how many of the library's files hold exactly these contents.
func (l *Library) Copies(contents simdisk.Contents) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := 0
	for _, f := range l.files {
		if f.contents.Equal(contents) {
			count++
		}
	}
	return count
}

// Contents returns what the library holds now, by key.
func (l *Library) Contents() map[string]simdisk.Contents {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := make(map[string]simdisk.Contents, len(l.files))
	for key, f := range l.files {
		all[key] = f.contents
	}
	return all
}

// Overwrite gives the file under a key other contents, as a bad write would. The library does not notice.
func (l *Library) Overwrite(key string, contents simdisk.Contents) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if f, there := l.files[key]; there {
		f.contents = contents
		l.files[key] = f
	}
}
