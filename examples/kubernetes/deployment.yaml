# A pod in the mesh with no sidecar. It mounts for itself what injection would have mounted.
apiVersion: apps/v1
kind: Deployment
metadata: { name: orders, namespace: shop }
spec:
  replicas: 2
  selector:
    matchLabels: { app: orders }
  template:
    metadata:
      labels:
        app: orders
        sidecar.istio.io/inject: "false"
        istio.io/dataplane-mode: none
        # Without this label, callers' sidecars send plaintext.
        security.istio.io/tlsMode: istio
    spec:
      serviceAccountName: orders
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: orders
          # Your own image, which runs server.mts.
          image: orders:1.0.0
          env:
            # xds() needs these, as istiod finds the pod, and so its labels, by them.
            - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: POD_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: INSTANCE_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: SERVICE_ACCOUNT, valueFrom: { fieldRef: { fieldPath: spec.serviceAccountName } } }
            # With an external CA, also set CA_ADDR, TRUST_DOMAIN or ISTIO_META_CERT_SIGNER, as for a sidecar.
            - { name: ADDRESS, value: "0.0.0.0:8080" }
            - { name: PROBE_HOST, value: 0.0.0.0 }
            - { name: PROBE_PORT, value: "8081" }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: probe, containerPort: 8081 }
          readinessProbe:
            httpGet: { port: probe }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: pod, mountPath: /etc/istio/pod, readOnly: true }
            - { name: istio-token, mountPath: /var/run/secrets/tokens, readOnly: true }
            - { name: istio-root, mountPath: /var/run/secrets/istio, readOnly: true }
            - { name: istio-ca-crl, mountPath: /var/run/secrets/istio/crl, readOnly: true }
      volumes:
        # The labels that policies select by.
        - name: pod
          downwardAPI:
            items:
              - { path: labels, fieldRef: { fieldPath: metadata.labels } }
        # The token that earns a certificate from istiod.
        - name: istio-token
          projected:
            sources:
              - serviceAccountToken: { path: istio-token, audience: istio-ca, expirationSeconds: 43200 }
        # istiod keeps its root in every namespace.
        - name: istio-root
          configMap: { name: istio-ca-root-cert }
        # Revoked certificates. istiod writes this only when its CA has a list.
        - name: istio-ca-crl
          configMap: { name: istio-ca-crl, optional: true }
---
apiVersion: v1
kind: Service
metadata: { name: orders, namespace: shop }
spec:
  selector: { app: orders }
  ports:
    # Sidecars must know that the port speaks HTTP. For a gRPC server, write grpc.
    - { name: http, port: 80, targetPort: http, appProtocol: http }
