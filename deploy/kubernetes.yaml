# Three mproxy pods, each with its own volume, behind HAProxy, which routes by title as configs/haproxy.cfg explains.
# Three NATS servers make them one fleet. Set the image, the origin and the pods' network, and first create the secrets:
#   kubectl create secret generic mproxy --from-literal admin-token="$(openssl rand -hex 16)" --from-literal fleet-secret="$(openssl rand -hex 16)"
apiVersion: v1
kind: ConfigMap
metadata: {name: mproxy}
data:
  mproxy.yaml: |
    origin: https://video.example.com
    cache-dir: /var/cache/mproxy/cache
    disk-size: 90%
    memory-size: 1GiB
    admin-listen: ":9090"
    admin-token: file:/run/secrets/mproxy/admin-token
    fleet: [nats://mproxy-nats-0.mproxy-nats:4222, nats://mproxy-nats-1.mproxy-nats:4222, nats://mproxy-nats-2.mproxy-nats:4222]
    fleet-secret: file:/run/secrets/mproxy/fleet-secret
    # The pods' network. The NetworkPolicy below keeps all but HAProxy and the peers from the viewers' port.
    trusted-proxies: [10.0.0.0/8]
    # On SIGTERM /readyz fails, and mproxy serves on until HAProxy has turned away.
    shutdown-delay: 5s
    shutdown-timeout: 50s
    log-format: json
  nats.conf: |
    server_name: $POD_NAME
    port: 4222
    http_port: 8222
    jetstream {store_dir: /data, max_file_store: 512MB}
    cluster {
      name: mproxy
      port: 6222
      routes: ["nats://mproxy-nats-0.mproxy-nats:6222", "nats://mproxy-nats-1.mproxy-nats:6222", "nats://mproxy-nats-2.mproxy-nats:6222"]
    }
  # It has a server line for each replica.
  haproxy.cfg: |
    global
        maxconn 8000
    defaults
        mode http
        timeout connect 3s
        timeout http-request 10s
        timeout client 60s
        timeout server 70s
    resolvers cluster
        parse-resolv-conf
    frontend viewers
        bind :8000
        http-request del-header X-Forwarded-For
        http-request del-header X-Forwarded-Host
        http-request del-header X-Forwarded-Proto
        http-request del-header X-Forwarded-Port
        http-request del-header X-Forwarded-Prefix
        http-request del-header X-Forwarded-Scheme
        http-request del-header Forwarded
        http-request del-header X-Real-IP
        http-request del-header X-Original-URL
        http-request del-header X-Rewrite-URL
        http-request del-header X-HTTP-Method-Override
        option forwardfor
        # configs/haproxy.cfg explains these lines.
        http-request set-var(txn.title) 'path,regsub("^/token=[^/]*","")'
        http-request set-var(txn.title) 'var(txn.title),regsub("^/((v|vod|hls|dash|live|video|videos|media|content|assets|films|movies|clips|lectures|titles|channels)/([a-z]*\d+))(/.*)?$","=\1",i),regsub("^/([^/]*/\d{1,4}\.(mp4|m4v|webm))$","=\1",i)'
        http-request set-var(txn.title) 'var(txn.title),regsub("^/([^/]*)/((\d+(p\d*|k|kbps|kbit|bps|fps|ch)|\d+x\d+|[vabfxwqrl]\d+|(video|audio|stream|media|level|layer|track|tracks|rendition|variant|quality|profile|rep|bitrate|br|sub|subs|subtitle|subtitles|text|avc|hevc|hvc|hev|vp|av|h|mp4a|aac|ac|ec|opus|mp|ts|fmp)=?\d*|qualitylevels.\d+.|hls|dash|chunked|cmaf|lo|low|mid|med|medium|hi|high|sd|hd|fhd|uhd|und|en|eng|master|sep|parcel|itag|flavorids?)([-_.=][^/]*)?/|\d{4}/\d\d/\d\d/).*","=\1",i),regsub("^/([^/]*\d[^/]*)/\d+/.*","=\1")'
        http-request set-var(txn.title) 'var(txn.title),regsub("^/([^/]*/[^/]*?)([-_](\d{3,4}p\d*|\d{2,5}k(bps)?|\d{3,4}x\d{3,4}|source|240|360|480|540|576|720|1080|1440|2160|[1-9]\d{2,4}000))?/.*","=\1",i)'
        http-request set-var(txn.title) 'var(txn.title),regsub("^/((v|vod|hls|dash|live|video|videos|media|content|assets|films|movies|clips|lectures|titles|channels)/\d+)[-_.][^/]*$","=\1",i),regsub("^/([^/]*/)?((master|manifest|seg|segment|chunk|frag|fragment|fragments|index|filesequence|sequence|file|data|out|output|main|part|init|playlist|chunklist|time|number|[a-z]|\d+(p\d*|k|kbps|kbit|bps|fps|ch)|\d+x\d+|[vabfxwqrl]\d+|(video|audio|stream|media|level|layer|track|tracks|rendition|variant|quality|profile|rep|bitrate|br|sub|subs|subtitle|subtitles|text|avc|hevc|hvc|hev|vp|av|h|mp4a|aac|ac|ec|opus|mp|ts|fmp)=?\d*|qualitylevels.\d+.|hls|dash|chunked|cmaf|lo|low|mid|med|medium|hi|high|sd|hd|fhd|uhd|und|en|eng)?\d*)([-_.][^/]*|[(][^/]*)?$","=\1",i)'
        http-request set-var(txn.title) 'var(txn.title),regsub("Seg\d+-Frag\d+$",""),regsub("^(/([^/]*/)?[^-/_.,]*?)\d*([-_.,][^/]*)?$","\1"),regsub("^=","/"),regsub("/$","")'
        default_backend mproxy
    backend mproxy
        balance hash var(txn.title)
        hash-type consistent sdbm avalanche
        hash-balance-factor 150
        http-reuse always
        retries 3
        retry-on conn-failure empty-response
        option redispatch 1
        http-request disable-l7-retry unless METH_GET
        option httpchk GET /readyz
        default-server check inter 1s fall 2 rise 2 observe layer4 error-limit 1 on-error mark-down resolvers cluster init-addr none
        server mproxy-0 "mproxy-0.mproxy-pods.${NAMESPACE}.svc.cluster.local:8080" port 9090
        server mproxy-1 "mproxy-1.mproxy-pods.${NAMESPACE}.svc.cluster.local:8080" port 9090
        server mproxy-2 "mproxy-2.mproxy-pods.${NAMESPACE}.svc.cluster.local:8080" port 9090
---
apiVersion: v1
kind: Service
metadata: {name: mproxy-pods}
spec:
  clusterIP: None
  selector: {app: mproxy}
  ports: [{name: http, port: 8080}, {name: admin, port: 9090}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: mproxy}
spec:
  serviceName: mproxy-pods
  replicas: 3
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: mproxy}}
  template:
    metadata: {labels: {app: mproxy}}
    spec:
      terminationGracePeriodSeconds: 65
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mproxy
          image: mproxy
          args: [serve, --config, /etc/mproxy/mproxy.yaml]
          ports: [{name: http, containerPort: 8080}, {name: admin, containerPort: 9090}]
          readinessProbe: {httpGet: {path: /readyz, port: admin}, periodSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: admin}, periodSeconds: 10, timeoutSeconds: 5}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/mproxy}
            - {name: settings, mountPath: /etc/mproxy, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/mproxy, readOnly: true}
      volumes:
        - {name: settings, configMap: {name: mproxy}}
        - {name: secrets, secret: {secretName: mproxy}}
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 100Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: mproxy}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: mproxy}}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: mproxy}
spec:
  podSelector: {matchLabels: {app: mproxy}}
  ingress:
    - from: [{podSelector: {matchLabels: {app: mproxy-router}}}, {podSelector: {matchLabels: {app: mproxy}}}]
      ports: [{port: 8080}]
    - ports: [{port: 9090}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: mproxy-router}
spec:
  replicas: 2
  selector: {matchLabels: {app: mproxy-router}}
  template:
    metadata: {labels: {app: mproxy-router}}
    spec:
      terminationGracePeriodSeconds: 65
      automountServiceAccountToken: false
      containers:
        - name: haproxy
          image: haproxy:lts
          args: [-f, /etc/mproxy/haproxy.cfg]
          env: [{name: NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}]
          ports: [{name: http, containerPort: 8000}]
          readinessProbe: {tcpSocket: {port: http}}
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: settings, mountPath: /etc/mproxy, readOnly: true}]
      volumes: [{name: settings, configMap: {name: mproxy}}]
---
apiVersion: v1
kind: Service
metadata: {name: mproxy}
spec:
  type: LoadBalancer
  # This keeps the viewers' addresses, by which mproxy tells them apart.
  externalTrafficPolicy: Local
  selector: {app: mproxy-router}
  ports: [{name: http, port: 80, targetPort: http}]
---
apiVersion: v1
kind: Service
metadata: {name: mproxy-nats}
spec:
  clusterIP: None
  # The servers must find one another before any is ready.
  publishNotReadyAddresses: true
  selector: {app: mproxy-nats}
  ports: [{name: client, port: 4222}, {name: cluster, port: 6222}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: mproxy-nats}
spec:
  serviceName: mproxy-nats
  replicas: 3
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: mproxy-nats}}
  template:
    metadata: {labels: {app: mproxy-nats}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: mproxy-nats}}}
      containers:
        - name: nats
          image: nats:2
          args: [--config, /etc/mproxy/nats.conf]
          env: [{name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]
          ports: [{name: client, containerPort: 4222}, {name: cluster, containerPort: 6222}, {name: monitor, containerPort: 8222}]
          readinessProbe: {httpGet: {path: /healthz, port: monitor}}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: settings, mountPath: /etc/mproxy, readOnly: true}
      volumes: [{name: settings, configMap: {name: mproxy}}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: mproxy-nats}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: mproxy-nats}}
---
# NATS has no accounts here, so only the nodes and the other servers may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: mproxy-nats}
spec:
  podSelector: {matchLabels: {app: mproxy-nats}}
  ingress:
    - from: [{podSelector: {matchLabels: {app: mproxy}}}]
      ports: [{port: 4222}]
    - from: [{podSelector: {matchLabels: {app: mproxy-nats}}}]
      ports: [{port: 6222}]
