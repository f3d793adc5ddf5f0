<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>@groupId@</groupId>
  <artifactId>@artifactId@</artifactId>
  <version>@version@</version>
  <packaging>aar</packaging>
  <name>@name@</name>
  <description>@description@</description>

  <dependencies>
    <dependency>
      <groupId>@groupId@</groupId>
      <artifactId>cloudlet-okhttp</artifactId>
      <version>@version@</version>
    </dependency>
  </dependencies>
</project>
