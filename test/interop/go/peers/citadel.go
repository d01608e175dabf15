package main

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	security "istio.io/api/security/v1alpha1"
)

type citadelSettings struct {
	Issuer keyPair
	// Chain follows the leaf in a reply.
	Chain []string
	// Identities maps the value of `authorization` to the SPIFFE ID that it earns.
	Identities map[string]string
	Seconds    int64
}

type signingRequest struct {
	Authorization string `json:"authorization"`
	ClusterID     string `json:"clusterId"`
	KeyAlgorithm  string `json:"keyAlgorithm"`
	Seconds       int64  `json:"seconds"`
}

type citadel struct {
	security.UnimplementedIstioCertificateServiceServer
	sync.Mutex
	settings citadelSettings
	requests []signingRequest
}

func (c *citadel) CreateCertificate(ctx context.Context, request *security.IstioCertificateRequest) (*security.IstioCertificateResponse, error) {
	csr, err := x509.ParseCertificateRequest(slices.Concat(fromPEM(request.Csr)...))
	if err == nil {
		err = csr.CheckSignature()
	}
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	c.Lock()
	defer c.Unlock()
	authorization := header(ctx, "authorization")
	c.requests = append(c.requests, signingRequest{authorization, header(ctx, "clusterid"), csr.PublicKeyAlgorithm.String(), request.ValidityDuration})
	id, known := c.settings.Identities[authorization]
	if !known {
		return nil, status.Error(codes.Unauthenticated, "unknown token")
	}
	leaf, err := profile{
		Issuer:           &c.settings.Issuer,
		URIs:             []string{id},
		KeyUsage:         x509.KeyUsageDigitalSignature,
		ExtendedKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		NotBefore:        -120,
		NotAfter:         c.settings.Seconds,
	}.sign(csr.PublicKey, nil)
	return &security.IstioCertificateResponse{CertChain: append([]string{leaf}, c.settings.Chain...)}, err
}

func serveCitadel(params struct {
	listening
	citadelSettings
}) (at, error) {
	server, err := params.newServer()
	if err != nil {
		return at{}, err
	}
	state := &citadel{settings: params.citadelSettings}
	security.RegisterIstioCertificateServiceServer(server, state)
	return params.start(server, state)
}

func configureCitadel(params struct {
	at
	citadelSettings
}) (any, error) {
	state, err := find[*citadel](params.Address)
	if err != nil {
		return nil, err
	}
	state.Lock()
	defer state.Unlock()
	state.settings = params.citadelSettings
	return nil, nil
}

func citadelRequests(place at) ([]signingRequest, error) {
	state, err := find[*citadel](place.Address)
	if err != nil {
		return nil, err
	}
	state.Lock()
	defer state.Unlock()
	return append([]signingRequest{}, state.requests...), nil
}

type signed struct {
	Chain []string `json:"chain"`
	Key   string   `json:"key"`
}

// requestCertificate is the client. Its CSR asks for DNSNames, which a CA must ignore.
func requestCertificate(params struct {
	dialling
	KeyType  string
	DNSNames []string
	Seconds  int64
}) (result signed, err error) {
	key, err := generateKey(params.KeyType)
	if err != nil {
		return result, err
	}
	csr, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: params.DNSNames}, key)
	if err != nil {
		return result, err
	}
	connection, ctx, err := params.dial()
	if err != nil {
		return result, err
	}
	defer connection.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	request := &security.IstioCertificateRequest{Csr: toPEM("CERTIFICATE REQUEST", csr), ValidityDuration: params.Seconds}
	response, err := security.NewIstioCertificateServiceClient(connection).CreateCertificate(ctx, request)
	if err != nil {
		return result, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return signed{response.CertChain, toPEM("PRIVATE KEY", der)}, err
}
