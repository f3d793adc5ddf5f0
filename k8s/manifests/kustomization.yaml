# Set the origin in cloudlet.toml, and write the secrets once:
#   printf 'cluster-key=%s\nadmin-token=%s\n' "$(cloudlet keygen)" "$(cloudlet keygen)" > secrets.env
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [cloudlet.yaml]
images:
  - {name: cloudlet, newName: cloudlet, newTag: 0.1.0}
configMapGenerator:
  - {name: cloudlet, files: [cloudlet.toml]}
secretGenerator:
  - {name: cloudlet, envs: [secrets.env]}
# Nodes reload these, so a change should not rename them and restart the pods.
generatorOptions: {disableNameSuffixHash: true}
