package posix

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/ferrymesh/ferry/internal/chunk"
)

// maxElement is the longest file name on the common file systems.
const maxElement = 255

// FolderName maps names one-to-one to single path elements. What some file system forbids is
// percent-encoded, and what is too long ends in "%~" and a hash.
func FolderName(name string) string {
	var folder strings.Builder
	for i, b := range []byte(name) {
		if strings.IndexByte(`%/\:"<>|?`, b) >= 0 || (b == '.' || b == ' ') && (i == 0 || i == len(name)-1) {
			fmt.Fprintf(&folder, "%%%02X", b)
		} else {
			folder.WriteByte(b)
		}
	}
	if folder.Len() <= maxElement {
		return folder.String()
	}
	tail := "%~" + chunk.Sum([]byte(name)).String()[:32]
	end := maxElement - len(tail)
	for !utf8.RuneStart(folder.String()[end]) {
		end--
	}
	return folder.String()[:end] + tail
}

// NameOfFolder reverses [FolderName], and reports whether the element is one that it gives and has not cut short.
func NameOfFolder(element string) (name string, exact bool) {
	name, err := url.PathUnescape(element)
	return name, err == nil && FolderName(name) == element
}

// Storable returns why a system, named as by GOOS, would refuse a path or store it under another name, or nil. That
// a disk ignores case or accents shows only when two names meet there; see [pool.ErrClash].
func Storable(system, path string) error {
	if system != "linux" && !utf8.ValidString(path) {
		return errors.New("its name is not UTF-8, which this system cannot store")
	} else if system != "windows" {
		return nil
	}
	for element := range strings.SplitSeq(path, "/") {
		stem, _, _ := strings.Cut(element, ".")
		if i := strings.IndexFunc(element, func(r rune) bool { return r < ' ' || strings.ContainsRune(`\:*?"<>|`, r) }); i >= 0 {
			return fmt.Errorf("its name has a %q, which Windows cannot store", element[i])
		} else if strings.TrimRight(element, ". ") != element {
			return errors.New("its name has a part that ends in a dot or a space, which Windows would drop")
		} else if devices.MatchString(strings.TrimRight(stem, " ")) {
			return fmt.Errorf("%s is the name of a device on Windows", stem)
		}
	}
	return nil
}

var devices = regexp.MustCompile(`^(?i:CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[1-9¹²³])$`)
