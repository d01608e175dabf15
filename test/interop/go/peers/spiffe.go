package main

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"maps"
	"net/http"
	"slices"

	"github.com/spiffe/go-spiffe/v2/bundle/spiffebundle"
	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/federation"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"github.com/spiffe/go-spiffe/v2/svid/jwtsvid"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"
)

// rootsByDomain holds each trust domain's roots as PEM.
type rootsByDomain map[string]string

func (r rootsByDomain) parse() (*x509bundle.Set, error) {
	set := x509bundle.NewSet()
	for domain, roots := range r {
		bundle, err := x509bundle.Parse(spiffeid.RequireTrustDomainFromString(domain), []byte(roots))
		if err != nil {
			return nil, err
		}
		set.Add(bundle)
	}
	return set, nil
}

func parseID(params struct{ Text string }) (map[string]string, error) {
	id, err := spiffeid.FromString(params.Text)
	return map[string]string{"trustDomain": id.TrustDomain().Name(), "path": id.Path()}, err
}

func verifyChain(params struct {
	Chain string
	Roots rootsByDomain
}) (string, error) {
	bundles, err := params.Roots.parse()
	if err != nil {
		return "", err
	}
	id, _, err := x509svid.ParseAndVerify(fromPEM(params.Chain), bundles)
	return id.String(), err
}

// bundleDocument is a SPIFFE bundle as JSON text.
type bundleDocument struct{ TrustDomain, Document string }

func (b bundleDocument) parse() (*spiffebundle.Bundle, error) {
	return spiffebundle.Parse(spiffeid.RequireTrustDomainFromString(b.TrustDomain), []byte(b.Document))
}

func validateJWT(params struct {
	Token, Audience string
	Bundles         []bundleDocument
}) (string, error) {
	set := spiffebundle.NewSet()
	for _, document := range params.Bundles {
		bundle, err := document.parse()
		if err != nil {
			return "", err
		}
		set.Add(bundle)
	}
	svid, err := jwtsvid.ParseAndValidate(params.Token, set, []string{params.Audience})
	if err != nil {
		return "", err
	}
	return svid.ID.String(), nil
}

type bundleContents struct {
	Roots  []string `json:"roots"`
	KeyIDs []string `json:"keyIds"`
}

func contentsOf(bundle *spiffebundle.Bundle, err error) (bundleContents, error) {
	contents := bundleContents{[]string{}, []string{}}
	if err != nil {
		return contents, err
	}
	for _, root := range bundle.X509Authorities() {
		contents.Roots = append(contents.Roots, toPEM("CERTIFICATE", root.Raw))
	}
	contents.KeyIDs = append(contents.KeyIDs, slices.Sorted(maps.Keys(bundle.JWTAuthorities()))...)
	return contents, nil
}

func parseBundle(document bundleDocument) (bundleContents, error) {
	return contentsOf(document.parse())
}

// fetchBundle uses the profile https_spiffe when given an EndpointID, and otherwise https_web.
func fetchBundle(params struct{ URL, TrustDomain, EndpointID, Roots string }) (bundleContents, error) {
	option := federation.WithWebPKIRoots(pool(params.Roots))
	if params.EndpointID != "" {
		endpoint := spiffeid.RequireFromString(params.EndpointID)
		bundles, err := rootsByDomain{endpoint.TrustDomain().Name(): params.Roots}.parse()
		if err != nil {
			return bundleContents{}, err
		}
		option = federation.WithSPIFFEAuth(bundles, endpoint)
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return contentsOf(federation.FetchBundle(ctx, spiffeid.RequireTrustDomainFromString(params.TrustDomain), params.URL, option))
}

func serveBundle(params struct {
	listening
	TrustDomain, Roots string
}) (at, error) {
	domain := spiffeid.RequireTrustDomainFromString(params.TrustDomain)
	roots, err := x509bundle.Parse(domain, []byte(params.Roots))
	if err != nil {
		return at{}, err
	}
	handler, err := federation.NewHandler(domain, spiffebundle.FromX509Bundle(roots))
	if err != nil {
		return at{}, err
	}
	config, err := params.tlsConfig()
	if err != nil {
		return at{}, err
	}
	listener, place, err := params.listen()
	if err != nil {
		return at{}, err
	}
	server := &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0)}
	go server.Serve(tls.NewListener(listener, config))
	return place, nil
}
