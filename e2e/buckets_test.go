//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"mproxy/internal/service/doctor"
	"mproxy/internal/testkit/fixture"
	"mproxy/internal/testkit/rig"
)

// startSeaweedFS runs an S3 server on loopback. Each bucket has one key, BUCKET-id, whose secret is BUCKET-invented.
func startSeaweedFS(t *testing.T, buckets ...string) *rig.Process {
	dir, address := t.TempDir(), rig.FreeAddress()
	var identities []string
	for _, name := range buckets {
		identities = append(identities, strings.ReplaceAll(
			`{"name": "@", "credentials": [{"accessKey": "@-id", "secretKey": "@-invented"}], "actions": ["Admin:@", "Read:@", "Write:@"]}`, "@", name))
	}
	fixture.Check(t, os.WriteFile(dir+"/s3.json", []byte(`{"identities": [`+strings.Join(identities, ",")+`]}`), 0o600))
	port := func(address string) string {
		_, port, _ := net.SplitHostPort(address)
		return port
	}
	cmd := exec.Command("weed", "server", "-dir="+dir, "-ip=127.0.0.1", "-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=64",
		"-volume.max=32", "-volume.minFreeSpace=0", "-filer.localSocket="+dir+"/f", "-s3", "-s3.config="+dir+"/s3.json", "-s3.localSocket="+dir+"/s",
		"-s3.port="+port(address), "-s3.port.iceberg=0")
	for _, name := range []string{"master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc", "s3.port.grpc"} {
		free := port(rig.FreeAddress())
		cmd.Args = append(cmd.Args, "-"+name+"="+free)
		if part, isGRPC := strings.CutSuffix(name, ".port.grpc"); isGRPC { // it leaves a socket there, whatever it is told
			t.Cleanup(func() { _ = os.Remove("/tmp/seaweedfs-" + part + "-grpc-" + free + ".sock") })
		}
	}
	cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir, "AWS_EC2_METADATA_DISABLED=true"}
	server := fixture.Must(rig.Start(cmd, dir, address))
	t.Cleanup(server.Kill) // a clean stop takes many seconds
	return server
}

// fillBucket creates a bucket, and uploads the files of root's film folder with curl's own SigV4.
func fillBucket(t *testing.T, server *rig.Process, bucket, root string) {
	curl := []string{"-sSf", "--retry", "10", "--retry-delay", "1", "--aws-sigv4", "aws:amz:us-east-1:s3", "--user", bucket + "-id:" + bucket + "-invented",
		"-H", "X-Amz-Content-Sha256: UNSIGNED-PAYLOAD"}
	run(t, root, "curl", append(curl, "-X", "PUT", server.URL()+"/"+bucket)...)
	for _, file := range fixture.Must(os.ReadDir(root + "/film")) {
		curl = append(curl, "-T", "film/"+file.Name(), server.URL()+"/"+bucket+"/film/"+file.Name())
	}
	run(t, root, "curl", curl...)
}

func TestTwoPrivateBucketsWithDifferentKeys(t *testing.T) {
	if _, err := exec.LookPath("weed"); err != nil {
		t.Skip("SeaweedFS's weed is not on PATH; conda-forge has it as seaweedfs")
	}
	dir, server := t.TempDir(), startSeaweedFS(t, "films", "shows")
	write := func(name, text string) { fixture.Check(t, os.WriteFile(dir+"/"+name, []byte(text), 0o600)) }
	for name, value := range map[string]string{"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": dir + "/profiles"} {
		t.Setenv(name, value)
	}
	write("secret", "films-invented\n")
	write("profiles", "[shows]\naws_access_key_id=shows-id\naws_secret_access_key=shows-invented\n")
	write("c.yaml", fmt.Sprintf(`origins:
  - {prefix: /a, strip-prefix: true, url: "%[1]s/films", s3-region: us-east-1, s3-access-key-id: films-id, s3-secret-access-key: "file:%[2]s/secret"}
  - {prefix: /b, strip-prefix: true, url: "%[1]s/shows", s3-region: us-east-1, s3-profile: shows}
  - {prefix: /crossed, strip-prefix: true, url: "%[1]s/films", s3-region: us-east-1, s3-profile: shows}
`, server.URL(), dir))
	proxy := serve(t, "http://127.0.0.1:1", "--config", dir+"/c.yaml")

	for _, b := range []struct{ bucket, prefix, picture string }{{"films", "/a", "testsrc2"}, {"shows", "/b", "testsrc"}} {
		root := t.TempDir()
		fixture.Check(t, os.Mkdir(root+"/film", 0o755))
		run(t, root+"/film", "ffmpeg", strings.Fields("-v error -f lavfi -i "+b.picture+"=s=320x180:r=25 -t 4 -c:v libx264 -preset ultrafast -g 25 -seg_duration 1 -hls_playlist 1 index.mpd")...)
		fillBucket(t, server, b.bucket, root)
		fixture.Equal(t, "unsigned", fixture.Must(get(server.URL()+"/"+b.bucket+"/film/index.mpd")).status, 403)
		direct := frames(t, root+"/film/master.m3u8")
		fixture.Equal(t, "frames", strings.Count(direct, "\n0,"), 100)
		fixture.Equal(t, b.bucket+" plays HLS", frames(t, proxy.URL()+b.prefix+"/film/master.m3u8") == direct, true)
		fixture.Equal(t, b.bucket+" plays DASH", frames(t, proxy.URL()+b.prefix+"/film/index.mpd") == frames(t, root+"/film/index.mpd"), true)
		fixture.Equal(t, "a segment is cached", fixture.Must(get(proxy.URL()+b.prefix+"/film/chunk-stream0-00002.m4s")).hit(), true)
	}
	fixture.Equal(t, "with the other bucket's key", fixture.Must(get(proxy.URL()+"/crossed/film/chunk-stream0-00002.m4s")).status, 403)
	fixture.Equal(t, "health", statusOf(t, proxy).Health.State, "ok")

	examine := []string{"doctor", "--json", server.URL() + "/films/film/master.m3u8",
		"--origin-s3-region=us-east-1", "--origin-s3-access-key-id=films-id", "--origin-s3-secret-access-key=file:" + dir + "/secret"}
	var report doctor.Report
	text := run(t, "", binary, examine...)
	fixture.Check(t, json.Unmarshal([]byte(text), &report))
	fixture.Equal(t, "doctor's hits, and whether it shows the secret", fmt.Sprint(report.Hits, strings.Contains(text, "invented")), "3 false")

	healthWith := func(secret string) string {
		write("secret", secret)
		reloads := strings.Count(proxy.Output(), "reloaded")
		fixture.Check(t, proxy.Signal(syscall.SIGHUP))
		fixture.Eventually(t, "it reloads", func() bool { return strings.Count(proxy.Output(), "reloaded") > reloads })
		fixture.Must(get(fmt.Sprint(proxy.URL(), "/a/film/missing", time.Now().UnixNano(), ".ts")))
		return fmt.Sprint(statusOf(t, proxy).Health)
	}
	if health := healthWith("mistyped"); !strings.HasPrefix(health, "{failing") || !strings.Contains(health, "/films cannot be read: SignatureDoesNotMatch") {
		t.Error("with a wrong secret:", health)
	}
	if out, _ := exec.Command(binary, examine...).CombinedOutput(); !strings.Contains(string(out), "SignatureDoesNotMatch") {
		t.Errorf("doctor with a wrong secret: %s", out)
	}
	if health := healthWith("films-invented"); strings.HasPrefix(health, "{failing") {
		t.Error("with the secret put right:", health)
	}
}
