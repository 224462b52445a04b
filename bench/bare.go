//go:build ignore

// Bare is the least that a verified copy can do in Go, and so the limit for ferry. Each file has a connection, over
// which it is sent, hashed by the MiB and written, and is synced at its end. peers.py runs it.
//
//	bare [-clear] serve ADDR DIR
//	bare [-clear] get ADDR DIR NAME...
package main

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/ferrymesh/ferry/internal/chunk"
)

const buffer = 256 << 10

var inClear = flag.Bool("clear", false, "no TLS, and sendfile")

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// gathered gives TLS a socket that is read and written in large pieces.
type gathered struct {
	net.Conn
	*bufio.ReadWriter
}

func gather(conn net.Conn) gathered {
	return gathered{conn, bufio.NewReadWriter(bufio.NewReaderSize(conn, buffer), bufio.NewWriterSize(conn, buffer))}
}

func (g gathered) Write(p []byte) (int, error) { return g.ReadWriter.Write(p) }

func (g gathered) Read(p []byte) (int, error) {
	must(0, g.Flush())
	return g.ReadWriter.Read(p)
}

func serve(address, dir string) {
	public, key, _ := ed25519.GenerateKey(nil)
	certificate := must(x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), public, key))
	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}}, DynamicRecordSizingDisabled: true}
	root := must(os.OpenRoot(dir))
	for listener := must(net.Listen("tcp", address)); ; {
		go func(raw net.Conn) {
			defer raw.Close()
			socket, conn := gather(raw), raw
			if !*inClear {
				conn = tls.Server(socket, config)
			}
			file := must(root.Open(strings.TrimSpace(must(bufio.NewReader(conn).ReadString('\n')))))
			defer file.Close()
			if *inClear {
				must(io.Copy(raw, file))
				return
			}
			must(io.CopyBuffer(conn, struct{ io.Reader }{file}, make([]byte, buffer)))
			must(0, conn.(*tls.Conn).CloseWrite())
			must(0, raw.SetDeadline(time.Time{}))
			must(0, socket.Flush())
		}(must(listener.Accept()))
	}
}

func get(address, dir, name string) {
	conn := must(net.Dial("tcp", address))
	if !*inClear {
		conn = tls.Client(gather(conn), &tls.Config{InsecureSkipVerify: true}) // it has no identity to check
	}
	must(fmt.Fprintln(conn, name))
	must(0, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o777))
	file, data := must(os.Create(filepath.Join(dir, name))), make([]byte, chunk.Size)
	for index, err := int64(0), error(nil); err == nil; index++ {
		var n int
		n, err = io.ReadFull(conn, data)
		if n > 0 {
			chunk.Value(data[:n], (index+1)*chunk.Size+int64(n), index)
			must(file.Write(data[:n]))
		}
	}
	must(0, file.Sync())
}

func main() {
	flag.Parse()
	if flag.Arg(0) == "serve" {
		serve(flag.Arg(1), flag.Arg(2))
	}
	var files sync.WaitGroup
	for _, name := range flag.Args()[3:] {
		files.Go(func() { get(flag.Arg(1), flag.Arg(2), name) })
	}
	files.Wait()
}
