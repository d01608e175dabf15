export { type KubernetesOptions, kubernetes } from './kubernetes.js';
