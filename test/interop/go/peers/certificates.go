package main

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"time"
)

// keyPair is PEM. Cert holds the leaf, and then any intermediates.
type keyPair struct {
	Cert string `json:"cert"`
	Key  string `json:"key"`
}

func (k keyPair) forTLS() (tls.Certificate, error) {
	return tls.X509KeyPair([]byte(k.Cert), []byte(k.Key))
}

// profile describes a certificate, which need not be a valid one.
type profile struct {
	// Issuer is absent for a self-signed certificate.
	Issuer              *keyPair
	KeyType             string
	CommonName          string
	URIs, DNSNames      []string
	CA                  bool
	NoBasicConstraints  bool
	MaxPathLength       *int
	KeyUsage            x509.KeyUsage
	ExtendedKeyUsage    []x509.ExtKeyUsage
	PermittedURIDomains []string
	UnknownCritical     bool
	// Seconds from now.
	NotBefore, NotAfter int64
}

func issueCertificate(p profile) (keyPair, error) {
	key, err := generateKey(p.KeyType)
	if err != nil {
		return keyPair{}, err
	}
	certificate, err := p.sign(key.Public(), key)
	if err != nil {
		return keyPair{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return keyPair{certificate, toPEM("PRIVATE KEY", der)}, err
}

func generateKey(keyType string) (crypto.Signer, error) {
	switch keyType {
	case "", "P-256":
		return ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case "P-384":
		return ecdsa.GenerateKey(elliptic.P384(), rand.Reader)
	case "RSA":
		return rsa.GenerateKey(rand.Reader, 2048)
	case "Ed25519":
		_, key, err := ed25519.GenerateKey(rand.Reader)
		return key, err
	}
	return nil, fmt.Errorf("no key type %q", keyType)
}

// sign uses ownKey only when the profile has no issuer.
func (p profile) sign(subject crypto.PublicKey, ownKey crypto.PrivateKey) (string, error) {
	template, err := p.template()
	if err != nil {
		return "", err
	}
	parent, signer := template, ownKey
	if p.Issuer != nil {
		issuer, err := p.Issuer.forTLS()
		if err != nil {
			return "", err
		}
		parent, signer = issuer.Leaf, issuer.PrivateKey
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, subject, signer)
	return toPEM("CERTIFICATE", der), err
}

func (p profile) template() (*x509.Certificate, error) {
	now := time.Now()
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: p.CommonName},
		NotBefore:             now.Add(time.Duration(p.NotBefore) * time.Second),
		NotAfter:              now.Add(time.Duration(p.NotAfter) * time.Second),
		IsCA:                  p.CA,
		BasicConstraintsValid: !p.NoBasicConstraints,
		KeyUsage:              p.KeyUsage,
		ExtKeyUsage:           p.ExtendedKeyUsage,
		PermittedURIDomains:   p.PermittedURIDomains,
	}
	if p.MaxPathLength != nil {
		template.MaxPathLen, template.MaxPathLenZero = *p.MaxPathLength, *p.MaxPathLength == 0
	}
	if p.UnknownCritical {
		example := asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 32473, 1}
		template.ExtraExtensions = []pkix.Extension{{Id: example, Critical: true, Value: asn1.NullBytes}}
	}
	names := append(generalNames(dnsNameTag, p.DNSNames), generalNames(uriTag, p.URIs)...)
	if len(names) == 0 {
		return template, nil
	}
	// Written by hand, as url.URL would tidy the malformed IDs that the tests need.
	value, err := asn1.Marshal(names)
	subjectAltName := pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Critical: p.CommonName == "", Value: value}
	template.ExtraExtensions = append(template.ExtraExtensions, subjectAltName)
	return template, err
}

const (
	dnsNameTag = 2
	uriTag     = 6
)

func generalNames(tag int, texts []string) (names []asn1.RawValue) {
	for _, text := range texts {
		names = append(names, asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: tag, Bytes: []byte(text)})
	}
	return names
}

func toPEM(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func fromPEM(text string) (blocks [][]byte) {
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block.Bytes)
	}
	return blocks
}
