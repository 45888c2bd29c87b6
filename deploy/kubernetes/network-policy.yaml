# The cluster's pods talk to each other and to DNS, and to nothing else in either direction.
# Clients come in by kubectl port-forward. For archives on S3, allow egress to your endpoint.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: abcdist
  namespace: abcdist
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: abcdist }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: abcdist }
  egress:
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: abcdist }
    - to:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: kube-system }
      ports:
        - { protocol: UDP, port: 53 }
        - { protocol: TCP, port: 53 }
