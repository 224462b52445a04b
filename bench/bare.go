//go:build ignore

// Bare does the least work that a verified copy in Go can do, so its speed is an upper bound for ferry's. Each file
// travels over its own connection. The receiver hashes and writes each 1 MiB chunk, and syncs the file at its end.
// The script peers.py runs this program.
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

const bufferSize = 256 << 10

var inClear = flag.Bool("clear", false, "send with sendfile instead of TLS")

// check ends the program if err is not nil.
func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// must returns value, or ends the program if err is not nil.
func must[T any](value T, err error) T {
	check(err)
	return value
}

// A bufferedConn lies beneath TLS, so that one system call reads or writes many TLS records.
type bufferedConn struct {
	net.Conn
	*bufio.ReadWriter
}

func newBufferedConn(conn net.Conn) bufferedConn {
	reader := bufio.NewReaderSize(conn, bufferSize)
	writer := bufio.NewWriterSize(conn, bufferSize)
	return bufferedConn{conn, bufio.NewReadWriter(reader, writer)}
}

func (c bufferedConn) Write(p []byte) (int, error) { return c.ReadWriter.Write(p) }

// Read first flushes the buffered writes, because the peer may be waiting for them before it answers.
func (c bufferedConn) Read(p []byte) (int, error) {
	check(c.Flush())
	return c.ReadWriter.Read(p)
}

// serve accepts connections for ever, and sends one file from dir over each connection.
func serve(address, dir string) {
	public, key, _ := ed25519.GenerateKey(nil)
	certificate := must(x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), public, key))
	config := &tls.Config{
		Certificates:                []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		DynamicRecordSizingDisabled: true,
	}

	root := must(os.OpenRoot(dir))
	listener := must(net.Listen("tcp", address))
	for {
		conn := must(listener.Accept())
		go send(conn, root, config)
	}
}

// send reads a line with a file's name from the connection, and answers with the file's content.
func send(raw net.Conn, root *os.Root, config *tls.Config) {
	defer raw.Close()
	buffered := newBufferedConn(raw)
	conn := raw
	if !*inClear {
		conn = tls.Server(buffered, config)
	}

	line := must(bufio.NewReader(conn).ReadString('\n'))
	file := must(root.Open(strings.TrimSpace(line)))
	defer file.Close()

	if *inClear {
		must(io.Copy(raw, file))
		return
	}

	// The wrapper hides the file's WriteTo method, which would make CopyBuffer ignore the large buffer.
	must(io.CopyBuffer(conn, struct{ io.Reader }{file}, make([]byte, bufferSize)))
	check(conn.(*tls.Conn).CloseWrite())

	// CloseWrite leaves an expired write deadline, which must be cleared before the last bytes can be flushed.
	check(raw.SetDeadline(time.Time{}))
	check(buffered.Flush())
}

// get downloads one file into dir.
func get(address, dir, name string) {
	conn := must(net.Dial("tcp", address))
	if !*inClear {
		// The server's certificate is a throwaway, so there is no identity to verify.
		conn = tls.Client(newBufferedConn(conn), &tls.Config{InsecureSkipVerify: true})
	}
	must(fmt.Fprintln(conn, name))

	path := filepath.Join(dir, name)
	check(os.MkdirAll(filepath.Dir(path), 0o777))
	file := must(os.Create(path))

	data := make([]byte, chunk.Size)
	for index := int64(0); ; index++ {
		n, err := io.ReadFull(conn, data)
		if n > 0 {
			// Only the cost of hashing matters here, so the hash is discarded.
			chunk.Value(data[:n], (index+1)*chunk.Size+int64(n), index)
			must(file.Write(data[:n]))
		}
		if err != nil {
			break
		}
	}
	check(file.Sync())
}

func main() {
	flag.Parse()
	address := flag.Arg(1)
	dir := flag.Arg(2)
	if flag.Arg(0) == "serve" {
		serve(address, dir)
	}

	var files sync.WaitGroup
	for _, name := range flag.Args()[3:] {
		files.Go(func() { get(address, dir, name) })
	}
	files.Wait()
}
