package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
)

// patience only turns a hang into a failure.
const patience = 60 * time.Second

type at struct {
	Address string `json:"address"`
}

// listening says where a server listens, and with what certificate. Without one it speaks plaintext.
type listening struct {
	// Address is "unix:PATH" or a loopback address. Empty picks a port.
	Address     string
	Certificate *keyPair
	// ClientRoots, when given, verify a client certificate if one is sent.
	ClientRoots string
}

func (l listening) listen() (net.Listener, at, error) {
	if path, isSocket := strings.CutPrefix(l.Address, "unix:"); isSocket {
		listener, err := net.Listen("unix", path)
		return listener, at{l.Address}, err
	}
	port := strings.TrimPrefix(l.Address, "127.0.0.1:")
	listener, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", port))
	if err != nil {
		return nil, at{}, err
	}
	return listener, at{listener.Addr().String()}, nil
}

func (l listening) tlsConfig() (*tls.Config, error) {
	certificate, err := l.Certificate.forTLS()
	if err != nil {
		return nil, err
	}
	config := &tls.Config{Certificates: []tls.Certificate{certificate}}
	if l.ClientRoots != "" {
		config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, pool(l.ClientRoots)
	}
	return config, nil
}

func (l listening) newServer() (*grpc.Server, error) {
	if l.Certificate == nil {
		return grpc.NewServer(), nil
	}
	config, err := l.tlsConfig()
	if err != nil {
		return nil, err
	}
	return grpc.NewServer(grpc.Creds(credentials.NewTLS(config))), nil
}

// start serves until "server.stop". Later requests find the state by the address.
func (l listening) start(server *grpc.Server, state any) (at, error) {
	listener, place, err := l.listen()
	if err != nil {
		return place, err
	}
	running.Store(place.Address, state)
	running.Store("server "+place.Address, server)
	go server.Serve(listener)
	return place, nil
}

func stopServer(place at) (any, error) {
	server, err := find[*grpc.Server]("server " + place.Address)
	if err == nil {
		server.Stop()
	}
	return nil, err
}

// dialling is how istio-agent reaches istiod: TLS to a DNS name, and a bearer token.
type dialling struct {
	Address, ServerName, Roots, Token string
}

func (d dialling) dial() (*grpc.ClientConn, context.Context, error) {
	config := &tls.Config{ServerName: d.ServerName, RootCAs: pool(d.Roots)}
	connection, err := dialLoopback(d.Address, credentials.NewTLS(config))
	return connection, metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+d.Token), err
}

func dialLoopback(address string, transport credentials.TransportCredentials) (*grpc.ClientConn, error) {
	if !strings.HasPrefix(address, "127.0.0.1:") {
		return nil, fmt.Errorf("%q is not on loopback", address)
	}
	return grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(transport), grpc.WithNoProxy())
}

func header(ctx context.Context, name string) string {
	return strings.Join(metadata.ValueFromIncomingContext(ctx, name), ",")
}

func pool(roots string) *x509.CertPool {
	certificates := x509.NewCertPool()
	certificates.AppendCertsFromPEM([]byte(roots))
	return certificates
}
