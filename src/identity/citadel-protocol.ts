export const CREATE_CERTIFICATE_METHOD = '/istio.v1.auth.IstioCertificateService/CreateCertificate';
export const CERTIFICATE_REQUEST = 'istio.v1.auth.IstioCertificateRequest';
export const CERTIFICATE_RESPONSE = 'istio.v1.auth.IstioCertificateResponse';
