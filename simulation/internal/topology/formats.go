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

// maxNesting limits how deeply the lists of a GML file may nest.
const maxNesting = 32

// fromLatin converts a file that is not Unicode to UTF-8, and reports whether it did so. GML is defined as Latin-1. If
// a file is in another code page, only its labels come out wrong.
func fromLatin(data []byte) ([]byte, bool) {
	if utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return data, false
	}
	decoded, err := charmap.Windows1252.NewDecoder().Bytes(data)
	return decoded, err == nil
}

// gmlToken matches white space, a comment, a string, a bracket or a bare word at the start of the text.
var gmlToken = regexp.MustCompile(`^(?:\s+|#[^\n]*|"[^"]*"|\[|\]|[^\s\[\]"]+)`)

// parseGML reads keys and values in nested lists: graph [ node [ id 0 ] edge [ source 0 ... ] ].
func parseGML(data []byte) (doc document, err error) {
	var open []string // the keys of the lists that the parser is in
	var key string    // the key whose value comes next, or empty if a key comes next
	current := &doc.graph
	line := 1
	doc.graph.attrs = map[string]string{}
	for len(data) > 0 {
		token := string(gmlToken.Find(data))
		data = data[len(token):]
		line += strings.Count(token, "\n")

		switch {
		case token == "":
			return doc, fmt.Errorf("line %d: a string has no closing quote", line)
		case strings.TrimSpace(token) == "" || token[0] == '#':
			continue
		case token == "[" && key != "" && len(open) < maxNesting:
			open = append(open, key)
			key = ""
			if len(open) == 2 {
				current = doc.addElement(open[1], line)
			}
		case token == "]" && key == "" && len(open) > 0:
			open = open[:len(open)-1]
			if len(open) < 2 {
				current = &doc.graph
			}
		case token == "[" || token == "]":
			const format = "line %d: %s is out of place, or nested over the limit of %d"
			return doc, fmt.Errorf(format, line, token, maxNesting)
		case key == "":
			key = strings.ToLower(token)
		default:
			if len(open) <= 2 { // Deeper lists, such as graphics, are ignored.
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

// addElement adds a node or an edge, and returns it to be filled in. An element of any other kind is not kept.
func (d *document) addElement(kind string, line int) *element {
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
	// An xmlKey declares an attribute. Data elements refer to the attribute by its ID.
	xmlKey struct {
		ID      string `xml:"id,attr"`
		For     string `xml:"for,attr"`
		Name    string `xml:"attr.name,attr"`
		Default string `xml:"default"`
	}
	// An xmlData is the value of one attribute.
	xmlData struct {
		Key   string `xml:"key,attr"`
		Value string `xml:",chardata"`
	}
	// An xmlElement is a node or an edge.
	xmlElement struct {
		Attrs []xml.Attr `xml:",any,attr"`
		Data  []xmlData  `xml:"data"`
	}
)

// A graphMLParser holds the state of parseGraphML.
type graphMLParser struct {
	decoder  *xml.Decoder
	doc      document
	names    map[string]string            // the name of each attribute, by its ID
	defaults map[string]map[string]string // the default attributes of a "node" and of an "edge"
}

// parseGraphML reads GraphML that has already been converted to UTF-8.
func parseGraphML(data []byte) (document, error) {
	p := graphMLParser{
		decoder:  xml.NewDecoder(bytes.NewReader(data)),
		names:    map[string]string{},
		defaults: map[string]map[string]string{"node": {}, "edge": {}},
	}
	// Ignore the encoding that the file declares.
	p.decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	p.doc.graph.attrs = map[string]string{}

	for {
		token, err := p.decoder.Token()
		if errors.Is(err, io.EOF) {
			return p.doc, nil
		}
		if err != nil {
			return p.doc, err
		}
		if start, isStart := token.(xml.StartElement); isStart {
			if err := p.parseElement(start); err != nil {
				return p.doc, err
			}
		}
	}
}

// parseElement reads a key, an attribute of the whole graph, a node or an edge. It ignores other tags.
func (p *graphMLParser) parseElement(start xml.StartElement) error {
	switch kind := start.Name.Local; kind {
	case "key":
		var key xmlKey
		if err := p.decoder.DecodeElement(&key, &start); err != nil {
			return err
		}
		name := strings.ToLower(key.Name)
		p.names[key.ID] = name
		if p.defaults[key.For] != nil {
			p.defaults[key.For][name] = key.Default
		}

	case "data":
		var datum xmlData
		if err := p.decoder.DecodeElement(&datum, &start); err != nil {
			return err
		}
		p.doc.graph.attrs[p.names[datum.Key]] = datum.Value

	case "node", "edge":
		line, _ := p.decoder.InputPos()
		var parsed xmlElement
		if err := p.decoder.DecodeElement(&parsed, &start); err != nil {
			return err
		}
		attrs := p.doc.addElement(kind, line).attrs
		maps.Copy(attrs, p.defaults[kind])
		for _, datum := range parsed.Data {
			attrs[p.names[datum.Key]] = datum.Value
		}
		for _, attr := range parsed.Attrs {
			attrs[attr.Name.Local] = attr.Value
		}
	}
	return nil
}
