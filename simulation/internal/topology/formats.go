package topology

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"html"
	"io"
	"maps"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

const maxNesting = 32

// fromLatin decodes a file that is not Unicode. GML is defined as Latin-1, and only labels suffer
// if a file is in some other code page.
func fromLatin(data []byte) ([]byte, bool) {
	if utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return data, false
	}
	decoded, err := charmap.Windows1252.NewDecoder().Bytes(data)
	return decoded, err == nil
}

var gmlToken = regexp.MustCompile(`^(?:\s+|#[^\n]*|"[^"]*"|\[|\]|[^\s\[\]"]+)`)

// parseGML reads keys and values in nested lists: graph [ node [ id 0 ] edge [ source 0 ... ] ].
func parseGML(data []byte) (doc document, err error) {
	var open []string // the keys of the lists that the parser is in
	var key string
	current, line := &doc.graph, 1
	doc.graph.attrs = map[string]string{}
	for len(data) > 0 {
		token := string(gmlToken.Find(data))
		data, line = data[len(token):], line+strings.Count(token, "\n")
		switch {
		case token == "":
			return doc, fmt.Errorf("line %d: a string has no closing quote", line)
		case strings.TrimSpace(token) == "" || token[0] == '#':
		case token == "[" && key != "" && len(open) < maxNesting:
			open, key = append(open, key), ""
			if len(open) == 2 {
				current = doc.begin(open[1], line)
			}
		case token == "]" && key == "" && len(open) > 0:
			open = open[:len(open)-1]
			if len(open) < 2 {
				current = &doc.graph
			}
		case token == "[" || token == "]":
			return doc, fmt.Errorf("line %d: %s is out of place, or nested over the limit of %d", line, token, maxNesting)
		case key == "":
			key = strings.ToLower(token)
		default:
			if len(open) <= 2 {
				current.attrs[key] = html.UnescapeString(strings.Trim(token, `"`))
			}
			key = ""
		}
	}
	if len(open) > 0 {
		return doc, fmt.Errorf("line %d: the file ends inside %s; is it cut short?", line, open[len(open)-1])
	}
	return doc, nil
}

// begin returns where the attributes of a new node or edge go.
func (d *document) begin(kind string, line int) *element {
	fresh := element{line, map[string]string{}}
	switch kind {
	case "node":
		d.nodes = append(d.nodes, fresh)
		return &d.nodes[len(d.nodes)-1]
	case "edge":
		d.edges = append(d.edges, fresh)
		return &d.edges[len(d.edges)-1]
	default:
		return &fresh
	}
}

type (
	xmlKey struct {
		ID      string `xml:"id,attr"`
		For     string `xml:"for,attr"`
		Name    string `xml:"attr.name,attr"`
		Default string `xml:"default"`
	}
	xmlData struct {
		Key   string `xml:"key,attr"`
		Value string `xml:",chardata"`
	}
	xmlPart struct {
		Attrs []xml.Attr `xml:",any,attr"`
		Data  []xmlData  `xml:"data"`
	}
)

func parseGraphML(data []byte) (doc document, err error) {
	decoder := xml.NewDecoder(bytes.NewReader(data))
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	names, defaults := map[string]string{}, map[string]map[string]string{"node": {}, "edge": {}}
	doc.graph.attrs = map[string]string{}
	for err == nil {
		var token xml.Token
		token, err = decoder.Token()
		start, _ := token.(xml.StartElement)
		switch kind := start.Name.Local; kind {
		case "key":
			var key xmlKey
			err = decoder.DecodeElement(&key, &start)
			names[key.ID] = strings.ToLower(key.Name)
			if defaults[key.For] != nil {
				defaults[key.For][names[key.ID]] = key.Default
			}
		case "data":
			var datum xmlData
			err = decoder.DecodeElement(&datum, &start)
			doc.graph.attrs[names[datum.Key]] = datum.Value
		case "node", "edge":
			line, _ := decoder.InputPos()
			var part xmlPart
			err = decoder.DecodeElement(&part, &start)
			attrs := doc.begin(kind, line).attrs
			maps.Copy(attrs, defaults[kind])
			for _, datum := range part.Data {
				attrs[names[datum.Key]] = datum.Value
			}
			for _, attr := range part.Attrs {
				attrs[attr.Name.Local] = attr.Value
			}
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return doc, err
}
