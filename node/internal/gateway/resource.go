package gateway

import (
	"context"
	"errors"
	"iter"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/internal/trust"
)

// A resource is a file or folder in the tree. The folder of a scope has no dataset, and the top of the tree has no
// scope either.
type resource struct {
	scope   string
	dataset catalog.Name
	Entry
}

// name returns the resource's name in a listing. A dataset is listed under the name that its replica's folder has. Its
// own name may contain a slash, and most clients take even an escaped slash for a separator.
func (r resource) name() string {
	switch {
	case r.Path != "":
		return path.Base(r.Path)
	case r.dataset != "":
		_, withoutScope, _ := strings.Cut(string(r.dataset), ":")
		return posix.FolderName(withoutScope)
	default:
		return r.scope
	}
}

// href returns the resource's escaped URL path. The path of a folder ends in a slash.
func (r resource) href() string {
	elements := []string{r.scope, resource{dataset: r.dataset}.name()}
	href := strings.TrimSuffix(Prefix, "/")
	for _, element := range append(elements, strings.Split(r.Path, "/")...) {
		if element != "" {
			href += "/" + url.PathEscape(element)
		}
	}
	if r.Folder {
		href += "/"
	}
	return href
}

// resolve finds the resource at an escaped URL path.
func (h Handler) resolve(ctx context.Context, escaped string) (resource, error) {
	elements, err := splitPath(escaped)
	if err != nil {
		return resource{}, err
	}

	at := resource{scope: elements[0], Entry: Entry{Folder: true}}
	if at.scope == "" {
		return at, nil
	}
	if trust.CheckName("scope", at.scope) != nil {
		return at, errkind.NotFound("there is no scope %.80q; a file is at /data/SCOPE/NAME/PATH", at.scope)
	}
	if len(elements) == 1 {
		return at, h.checkScopeExists(ctx, at.scope)
	}

	at.dataset, err = h.findDataset(ctx, at.scope, elements[1])
	if err != nil {
		return at, err
	}
	at.Entry, err = h.Stat(ctx, at.dataset, strings.Join(elements[2:], "/"))
	return at, err
}

// splitPath returns the unescaped elements of a URL path that follow [Prefix]. There is always at least one element.
func splitPath(escaped string) ([]string, error) {
	below := strings.TrimPrefix(escaped+"/", Prefix)
	elements := strings.Split(strings.Trim(below, "/"), "/")
	for i, element := range elements {
		unescaped, err := url.PathUnescape(element)
		if err != nil {
			return nil, err
		}
		elements[i] = unescaped
	}
	return elements, nil
}

func (h Handler) checkScopeExists(ctx context.Context, scope string) error {
	scopes, err := h.Scopes(ctx)
	if err != nil {
		return err
	}
	if !slices.Contains(scopes, scope) {
		return errkind.NotFound("there is no scope %q", scope)
	}
	return nil
}

// findDataset returns the first existing dataset that an element of a URL path can stand for.
func (h Handler) findDataset(ctx context.Context, scope, element string) (name catalog.Name, err error) {
	for _, name = range h.candidateDatasets(ctx, scope, element) {
		_, err = h.Stat(ctx, name, "")
		if !errors.Is(err, errkind.ErrNotFound) {
			break
		}
	}
	return name, err
}

// candidateDatasets returns the datasets that an element of a URL path can stand for. The element is either a dataset's
// own name, or the name of the dataset's folder.
func (h Handler) candidateDatasets(ctx context.Context, scope, element string) []catalog.Name {
	literal := catalog.Name(scope + ":" + element)
	if name, exact := posix.NameOfFolder(element); exact && name != element {
		return []catalog.Name{literal, catalog.Name(scope + ":" + name)}
	}

	// "%~" marks a folder name that was shortened. Such a name cannot be decoded, so search the scope for it.
	if strings.Contains(element, "%~") {
		for dataset, err := range h.Datasets(ctx, scope) {
			if err == nil && (resource{dataset: dataset.Name}).name() == element {
				return []catalog.Name{dataset.Name}
			}
		}
	}
	return []catalog.Name{literal}
}

// children yields what lies directly in a folder: a dataset's files and folders, a scope's datasets, or the scopes.
func (h Handler) children(ctx context.Context, at resource) iter.Seq2[resource, error] {
	return func(yield func(resource, error) bool) {
		switch {
		case at.dataset != "":
			for entry, err := range h.List(ctx, at.dataset, at.Path) {
				if !yield(resource{scope: at.scope, dataset: at.dataset, Entry: entry}, err) {
					return
				}
			}

		case at.scope != "":
			for dataset, err := range h.Datasets(ctx, at.scope) {
				folder := Entry{Folder: true, ModTime: dataset.Updated}
				if !yield(resource{scope: at.scope, dataset: dataset.Name, Entry: folder}, err) {
					return
				}
			}

		default:
			scopes, err := h.Scopes(ctx)
			if err != nil {
				yield(resource{}, err)
				return
			}
			for _, scope := range scopes {
				if !yield(resource{scope: scope, Entry: Entry{Folder: true}}, nil) {
					return
				}
			}
		}
	}
}
