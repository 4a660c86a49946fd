apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: execproof-agent
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: execproof-agent}
  updateStrategy:
    # No surge: only one agent may have a node's folder open.
    rollingUpdate: {maxUnavailable: 10%, maxSurge: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: execproof-agent}
    spec:
      nodeSelector: {kubernetes.io/os: linux}
      tolerations:
        - operator: Exists
      automountServiceAccountToken: false
      enableServiceLinks: false
      hostPID: true
      # It listens on nothing. This gives it the node's name.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      containers:
        - name: agent
          image: execproof-agent
          env:
            # No pod starts without this secret, though a node uses its token only once.
            - name: EXECPROOF_JOIN_TOKEN
              valueFrom:
                secretKeyRef: {name: execproof-join, key: token}
            # A folder of its own can be private, which the one that the kubelet makes is not.
            - {name: EXECPROOF_DATA_DIR, value: /var/lib/execproof-agent/data}
            - {name: EXECPROOF_HOST_ROOT, value: /host}
            - {name: EXECPROOF_LOG_FORMAT, value: json}
          resources:
            # No CPU limit: a throttled agent would hold up a writer that waits for its probes to come off.
            requests: {cpu: 20m, memory: 64Mi}
            limits: {memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [SYS_ADMIN, LEASE, SYS_PTRACE, DAC_READ_SEARCH, IPC_LOCK]
            seccompProfile: {type: RuntimeDefault}
            # The default profiles keep a container from reading other processes and the host's files.
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: host, mountPath: /host, readOnly: true, mountPropagation: HostToContainer}
            - {name: data, mountPath: /var/lib/execproof-agent}
      volumes:
        - name: host
          hostPath: {path: /, type: Directory}
        # The node keeps its identity and its undelivered evidence when the pod is replaced.
        # This is not the .deb's folder, which a purge would delete.
        - name: data
          hostPath: {path: /var/lib/execproof-kubernetes, type: DirectoryOrCreate}
