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

// FolderName returns the folder name for a dataset's name. Different names give different results. Characters that some
// file system forbids are percent-encoded. A result that would be too long is shortened, and ends in "%~" and a hash.
func FolderName(name string) string {
	var folder strings.Builder
	for i, b := range []byte(name) {
		forbidden := strings.IndexByte(`%/\:"<>|?`, b) >= 0
		atEdge := i == 0 || i == len(name)-1
		if forbidden || atEdge && (b == '.' || b == ' ') {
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

// NameOfFolder reverses [FolderName]. The result is not exact if FolderName shortened the name, or could not have
// produced the element.
func NameOfFolder(element string) (name string, exact bool) {
	name, err := url.PathUnescape(element)
	return name, err == nil && FolderName(name) == element
}

// Storable returns an error if an operating system would refuse a path, or store it under a different name. The system
// is a value of GOOS. Storable cannot detect that a disk ignores case or accents; that shows only when two names
// collide, as [pool.ErrClash].
func Storable(system, path string) error {
	if system != "linux" && !utf8.ValidString(path) {
		return errors.New("its name is not UTF-8, which this system cannot store")
	}
	if system != "windows" {
		return nil
	}

	for element := range strings.SplitSeq(path, "/") {
		if err := storableOnWindows(element); err != nil {
			return err
		}
	}
	return nil
}

// storableOnWindows returns an error if Windows cannot store one element of a path.
func storableOnWindows(element string) error {
	forbidden := func(r rune) bool { return r < ' ' || strings.ContainsRune(`\:*?"<>|`, r) }
	if i := strings.IndexFunc(element, forbidden); i >= 0 {
		return fmt.Errorf("its name has a %q, which Windows cannot store", element[i])
	}
	if strings.TrimRight(element, ". ") != element {
		return errors.New("its name has a part that ends in a dot or a space, which Windows would drop")
	}

	stem, _, _ := strings.Cut(element, ".")
	if windowsDevices.MatchString(strings.TrimRight(stem, " ")) {
		return fmt.Errorf("%s is the name of a device on Windows", stem)
	}
	return nil
}

// windowsDevices matches the file names that Windows reserves for devices.
var windowsDevices = regexp.MustCompile(`^(?i:CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[1-9¹²³])$`)
